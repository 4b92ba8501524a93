"""Trains the judge of the dust network's candidates, on whole pictures with and without dust."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from torch import Tensor
from torch.nn import functional
from tqdm import trange

from ..._detect.dust import mask_of
from ..._detect.dust.candidates import candidates
from ..._detect.dust.judge import SCORE_FEATURES, Judge
from ..._detect.dust.tuning import TUNING
from ..._detect.grey import filled, grey_of
from ..._files.tensors import write_tensors
from .. import _pictures
from .._crops import random_crop
from .defects import SHARPEST_FINE, defects, log_uniform, lone, sheets_in, softened
from .film import developed, ruled, scale_at, scanned

_SIDES = 110, 600
_UNNOTICED = (2.5 / 255) ** 2  # the mean squared error of a picture that looks perfect
_VISIBLE, _OBJECT = 16 / 255, 100  # a change of tone, on so many pixels, erases an object
# In a fine scan and in a sharp picture, beside the logarithm of the picture's error.
_COST_OF_AN_OBJECT, _WEIGHT_OF_DUST = (0.15, 3.0), (8.0, 5.0)
_MOST_LOWERED = 0.4  # of the scores of a fine scan's dust: the network is less sure of real fibres
_NOISE = 0.05  # on the features
_SCANS_TO_A_PHOTOGRAPH = 12
_PICTURES_AT_ONCE = 64


class Lesson(NamedTuple):
    """The candidates of one picture."""

    features: Tensor
    gain: Tensor  # the share of the picture's error that filling each takes away
    erased: Tensor  # how many good pixels that changes visibly
    pixels: int
    is_fine: bool


def _scan(
    image: Tensor, sheets: Sequence[Image.Image], random: Generator
) -> tuple[np.ndarray, np.ndarray, bool]:
    """A scan, how much lighter its dust makes it, and whether it is finer than its picture."""
    side, scale = (
        min(round(log_uniform(random, *_SIDES)), *image.shape[1:]),
        scale_at(random.random()),
    )
    is_fine = scale > SHARPEST_FINE
    if is_fine or random.random() < 0.5:
        clean = developed(image, side, scale, random)
        clean = ruled(clean, scale, random) if random.random() < 0.2 else clean
    else:  # as people download them
        reduction = log_uniform(random, 1, min(image.shape[1:]) / side)
        clean = random_crop(image.float().mean(0, True), side, reduction, random)[0].numpy()
        clean = clean if random.random() < 0.5 else 1 - clean
    amount = random.choice(3, p=(0.2, 0.55, 0.25) if is_fine else (0.55, 0.1, 0.35))
    opacity = _opacity(side, scale, amount, sheets, random)
    if random.random() < 0.12:  # dark dust, which is for the negative to show
        clean, opacity = clean * (1 - opacity), 0 * opacity
    change = opacity * (min(1, random.uniform(0.75, 2)) - clean).clip(0)
    return scanned(clean + change, scale, random), change, is_fine


def _opacity(
    side: int, scale: float, amount: int, sheets: Sequence[Image.Image], random: Generator
) -> np.ndarray:
    """`amount` is 0 for no dust, 1 for a few pieces and 2 for much."""
    clear = np.ones((side, side), np.float32)
    for _ in range(random.integers(1, 3) if amount == 2 else amount * random.integers(1, 5)):
        if amount == 2:
            layer = defects(side, scale, sheets, random)
        else:
            own = scale * log_uniform(random, 0.6, 1.6)
            layer = softened(lone(side, own, random), own, random)
        strength = random.uniform(0.7, 1.1) if random.random() < 0.7 else random.uniform(0.2, 0.7)
        clear *= 1 - (strength * layer).clip(0, 1)
    return 1 - clear


def _whole(image: Tensor, random: Generator) -> tuple[np.ndarray, np.ndarray, bool]:
    """A clean photograph at any size, in which every candidate is a mistake."""
    zoom = min(1, random.uniform(0.2, 1.3))
    size = [max(1, round(side * zoom)) for side in image.shape[1:]]
    plane = _pictures.resized(image, size).float().mean(0).rot90(int(random.integers(4))) / 255
    clean = (plane if random.random() < 0.5 else 1 - plane).contiguous().numpy()
    return clean, 0 * clean, False


@torch.no_grad()
def lesson(
    image: Tensor, sheets: Sequence[Image.Image], random: Generator, *, is_clean: bool = False
) -> Lesson | None:
    scan, change, is_fine = _whole(image, random) if is_clean else _scan(image, sheets, random)
    planes = grey_of(torch.from_numpy(scan)[None, None], None)
    unit = scan.std() / max(planes.std().item(), 1e-6)  # of the plane's tones, in the scan's
    best, truth = planes[0].numpy(), planes[0].numpy() - change / max(unit, 1e-6)
    error, parts = np.square(change).sum() + _UNNOTICED * change.size, []
    for look in candidates(planes, 0):
        marks = mask_of(look, np.ones(len(look.features), bool), planes.shape[1:])
        fill = filled(planes, torch.from_numpy(marks), passes=1)[0].numpy()
        # Each scale is credited with what it adds to the certain dust of the finer ones.
        fill = np.where(planes[0].numpy() - fill > TUNING.least_change, fill, best)
        gains = unit**2 * (np.square(best - truth) - np.square(fill - truth))
        erased = (unit * (truth - fill) > _VISIBLE) & (gains < 0)
        owner = np.zeros(look.pieces.shape, int)
        owner[look.pieces.places] = look.pieces.number + 1
        owner = owner[0].repeat(look.reduction, 0).repeat(look.reduction, 1)
        owner = owner[: scan.shape[0], : scan.shape[1]]
        gain, lost = (np.bincount(owner.ravel(), x.ravel()) for x in (gains, erased))
        is_certain = np.append(False, look.peaks > TUNING.certain)
        best = np.where((is_certain & (gain > 0))[owner], fill, best)
        parts.append((look.features, gain[1:] / error, lost[1:]))
    if not parts:
        return None
    fields = [torch.from_numpy(np.concatenate(x)).float() for x in zip(*parts, strict=True)]
    return Lesson(fields[0], fields[1], fields[2], scan.size, is_fine)


def _weighted_batch(lessons: Sequence[Lesson]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The judge's three inputs, and what marking each piece gains in the logarithm of its
    picture's error."""
    batch = [lessons[k] for k in torch.randint(len(lessons), (_PICTURES_AT_ONCE,))]
    features, gain, erased = (torch.cat([x[k] for x in batch]) for k in range(3))
    picture = torch.repeat_interleave(torch.tensor([len(x.gain) for x in batch]))
    pixels = torch.tensor([x.pixels for x in batch])[picture]
    is_fine = torch.tensor([x.is_fine for x in batch])[picture]
    harm = torch.where(is_fine, *_COST_OF_AN_OBJECT) * (erased / _OBJECT).square().clamp(max=1)
    gain = -(-gain.clamp(max=0.9)).log1p() - harm * (gain < 0)
    gain = torch.where(gain > 0, torch.where(is_fine, *_WEIGHT_OF_DUST) * gain, gain)
    scores = features[:, SCORE_FEATURES]
    lowered = torch.rand(len(batch), scores.shape[1] // 2)[picture].repeat_interleave(2, 1)
    scores -= _MOST_LOWERED * lowered * scores.clamp(min=0) * (is_fine & (gain > 0))[:, None]
    return features + _NOISE * torch.randn_like(features), picture, pixels, gain


def fitted(lessons: Sequence[Lesson], steps: int) -> Judge:
    judge = Judge()
    optimizer = torch.optim.AdamW(judge.parameters(), weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.006, steps)
    for _ in trange(steps, desc="Fitting", delay=2):
        *inputs, gain = _weighted_batch(lessons)
        loss = functional.binary_cross_entropy_with_logits(
            judge(*inputs), (gain > 0).float(), gain.abs(), reduction="sum"
        )
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return judge


@click.command()
@click.option("--folder", required=True, type=Path, help="Photographs without dust.")
@click.option("--traced", help="A folder of masks of real dust, white on black.")
@click.option("--pictures", default=12_000, type=click.IntRange(1), help="How many scans to make.")
@click.option("--steps", default=5000, type=click.IntRange(10), help="Of the optimiser.")
@click.option("--output", default="runs/dust/judge.pt", type=Path)
def run(folder: Path, traced: str | None, pictures: int, steps: int, output: Path) -> None:
    """Train the judge, for the dust network that the package has."""
    try:
        images = _pictures.read_each(_pictures.image_paths(folder), _pictures.read)
        sheets = sheets_in(traced)
    except (ValueError, OSError) as error:
        raise click.ClickException(str(error)) from error
    total = pictures + pictures // _SCANS_TO_A_PHOTOGRAPH if images else 0
    made = (
        lesson(images[k % len(images)], sheets, np.random.default_rng(k), is_clean=k >= pictures)
        for k in trange(total, desc="Scanning", delay=2)
    )
    if not (lessons := [x for x in made if x]):
        raise click.ClickException(f"{folder} gave no candidates; name a folder of photographs")
    torch.manual_seed(0)
    write_tensors(fitted(lessons, steps).state_dict(), output)
