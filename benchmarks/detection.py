"""Restoration without a mask."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from PIL import Image
from scipy import ndimage

from torch_ch import damage, inpaint
from torch_ch._core.types import Kinds
from torch_ch._experiments.content import Table

from .common import best_seconds, classic_pictures, data_dir, psnr
from .memory import extra_megabytes, in_fresh_process
from .skin import hairs, lesion

_CRACK = (26, 0), (62, 68), (95, 88), (165, 107), (415, 133), (625, 166)  # column and row


def _beyond_the_median(images: np.ndarray, threshold: int = 80) -> np.ndarray:
    """As photo editors find dust."""
    return np.stack([cv2.absdiff(image, cv2.medianBlur(image, 7)) > threshold for image in images])


def dust() -> Table:
    stored = np.load(data_dir() / "benchmarks/kodak_dust.npz")
    clean, damaged, dusty = stored["clean"], stored["damaged"], stored["opacity"] > 0

    def decibels(images: np.ndarray, mask: np.ndarray, truth: np.ndarray) -> float:
        return float(np.mean([psnr(e) for e in inpaint(images, mask) - truth.astype(float)]))

    best = max(
        range(20, 200, 10), key=lambda x: decibels(damaged, _beyond_the_median(damaged, x), clean)
    )
    finders: dict[str, Callable[[np.ndarray], Any]] = {
        "None": lambda images: np.zeros_like(dusty),
        "A 7 x 7 median, at its best threshold": partial(_beyond_the_median, threshold=best),
        "`sensitivity=0.25`": partial(damage.detect, kind="dust", sensitivity=0.25),
        "**The default**": partial(damage.detect, kind="dust"),
        "`sensitivity=0.75`": partial(damage.detect, kind="dust", sensitivity=0.75),
        "The true mask": lambda images: dusty,
    }
    rows = []
    for name, find in finders.items():
        mask = find(damaged)
        inverted = decibels(255 - damaged, find(255 - damaged), 255 - clean)
        marked = f"{100 * mask[~dusty].mean():.3f} %"
        rows.append([name, f"{decibels(damaged, mask, clean):.2f}", f"{inverted:.2f}", marked])
    return Table("Dust", ["Mask", "PSNR, dB", "Inverted", "Clean pixels marked"], rows)


def pixels() -> Table:
    rows, pictures = [], classic_pictures().values()
    for share in (0.05, 0.3, 0.5):
        scores = []
        for seed, picture in enumerate(pictures):
            draws = np.random.default_rng(seed).random(picture.shape)
            noisy = np.where(draws < share, np.uint8(255) * (draws < share / 2), picture)
            results = [cv2.medianBlur(noisy, side) for side in (3, 5, 7)]
            results += [inpaint(noisy, x) for x in (damage.detect(noisy, "pixels"), draws < share)]
            *medians, detected, told = (psnr(x - picture.astype(float)) for x in results)
            scores.append((max(medians), detected, told))
        rows.append([f"{100 * share:.0f} %", *(f"{x:.2f}" for x in np.mean(scores, 0))])
    return Table("PSNR, dB", ["Noise", "The best median filter", "Detected", "The true mask"], rows)


def _rgb(path: Path) -> np.ndarray:
    return np.array(Image.open(path).convert("RGB"))


def _black_hat(image: np.ndarray, threshold: int) -> np.ndarray:
    """The usual filter for dark hair: what a closing of 11 pixels lightens, grown by one."""
    grey = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    marks = cv2.morphologyEx(grey, cv2.MORPH_BLACKHAT, np.ones((11, 11), np.uint8)) > threshold
    return cv2.dilate(marks.view(np.uint8), np.ones((3, 3), np.uint8)) > 0


def negatives() -> Table:
    names = "bricks", "wall", "sky", "pine", "fibre"
    stems = [*(f"negatives/{name}." for name in names[:-1]), "fibre/"]
    pairs = [[_rgb(data_dir() / f"real/{x}{y}.png") for y in ("dusty", "clean")] for x in stems]

    def decibels(find: Callable[[np.ndarray], Any]) -> list[float]:
        results = [(inpaint(scan, find(scan), channel_axis=-1), clean) for scan, clean in pairs]
        return [psnr(result - clean.astype(float)) for result, clean in results]

    ours = partial(damage.detect, channel_axis=-1)
    scores = {
        "None": decibels(lambda scan: np.zeros(scan.shape, bool)),
        "A black-hat filter, at its best threshold": max(
            (decibels(partial(_black_hat, threshold=x)) for x in range(20, 120, 5)), key=sum
        ),
        '**`"dust"`**': decibels(partial(ours, kind="dust")),
        '`"hair"`, dark': decibels(partial(ours, kind="hair", polarity="dark")),
    }
    rows = [[name, *(f"{x:.2f}" for x in (*row, np.mean(row)))] for name, row in scores.items()]
    return Table("PSNR, dB", ["Mask", *map(str.capitalize, names), "Mean"], rows)


def rays() -> Table:
    import astroscrappy

    stored = np.load(data_dir() / "real/m51/m51.npz")
    image, clean = stored["image"], stored["clean"]
    lacosmic = partial(astroscrappy.detect_cosmics, satlevel=np.inf)
    finders: dict[str, Callable[[np.ndarray], Any]] = {
        "astroscrappy, with its defaults": lambda x: lacosmic(x)[0],
        "astroscrappy, with `gain=10`": lambda x: lacosmic(x, gain=10)[0],
        '**`"pixels"`**, light': partial(damage.detect, kind="pixels", polarity="light"),
    }
    seconds = best_seconds({name: partial(find, image) for name, find in finders.items()}, 3)
    rows = []
    for name, find in finders.items():
        mask, struck = find(image), image != clean
        counts = f"{mask[~struck].sum():,}", f"{find(clean).sum():,}"
        rows.append([name, f"{100 * mask[struck].mean():.1f} %", *counts, f"{seconds[name]:.2f}"])
    return Table(
        "Cosmic rays",
        ["", "Found", "Good pixels marked", "Marked in the frame without rays", "Seconds"],
        rows,
    )


def hair() -> Table:
    portrait = _rgb(data_dir() / "real/portrait/lincoln.jpg")
    random = np.random.default_rng(0)
    opacity = hairs(random, 320, 20, 2)
    skins = [lesion(random, 320, depth)[0] for depth in (0, 30)]

    def as_rgb(grey: np.ndarray) -> np.ndarray:
        return grey.round().astype(np.uint8)[..., None].repeat(3, 2)

    finders: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "None": lambda x: np.zeros(x.shape[:2], bool),
        **{
            f"A black-hat filter, threshold {k}": partial(_black_hat, threshold=k)
            for k in (10, 20, 40)
        },
        '**`"hair"`**': lambda x: damage.detect(x, "hair", channel_axis=-1)[..., 0],
    }
    rows = []
    for name, find in finders.items():
        marks = find(portrait)
        # Where the crack crosses the plain ground, it runs within 6 pixels of these lines.
        columns = np.r_[32:128, 135:170, 415:635]
        heights = np.interp(columns, *np.transpose(_CRACK)).astype(int)
        crossed = marks[(heights + np.arange(-6, 7)[:, None]).clip(0), columns].any(0)
        row = [name, *(f"{100 * x.mean():.0f} %" for x in (crossed, marks[150:480, 170:420]))]
        for skin in skins:
            hairy = as_rgb(skin + opacity * (45 - skin))
            errors = inpaint(hairy, find(hairy), channel_axis=-1) - as_rgb(skin).astype(float)
            row.append(f"{psnr(errors):.1f}")
        rows.append(row)
    header = ["Mask", "The crack", "The face", "Drawn hair, dB", "The same over a pattern, dB"]
    return Table("Hair", header, rows)


def largest_erased(image: np.ndarray, mask: np.ndarray) -> int:
    """The largest connected piece that the fill changes by over 16 levels of 255."""
    changed = np.abs(inpaint(image, mask, channel_axis=-1) - image.astype(float)).max(-1) > 16
    return int(np.bincount(ndimage.label(changed, np.ones((3, 3)))[0][changed], minlength=1).max())


def false_marks() -> Table:
    collections = {
        "ImageNet": sorted(data_dir().glob("benchmarks/imagenet/*.*g")),
        "The training photographs": sorted(data_dir().glob("photos/*/*.*g")),
    }
    kinds: list[Kinds] = [["pixels", "lines"], "hair", "dust"]
    rows = []
    for name, paths in collections.items():
        shares, erased = [], []
        for image in map(_rgb, paths):
            masks = [damage.detect(image, kind, channel_axis=-1) for kind in kinds]
            shares.append([100 * mask.mean() for mask in masks])
            erased.append(largest_erased(image, masks[-1]))
        harm = f"{sum(x >= 100 for x in erased)} of {len(paths)}", f"{max(erased):,}"
        rows.append([name, *(f"{x:.4f} %" for x in np.mean(shares, 0)), *harm])
    header = ["", "Pixels and lines", "Hair", "Dust", "Pictures harmed", "Largest piece, pixels"]
    return Table("Undamaged pictures", header, rows)


def _large_scan() -> list[list[str]]:
    torch.set_num_threads(2)
    cv2.setNumThreads(2)
    crops = np.load(data_dir() / "benchmarks/kodak_dust.npz")["damaged"]
    grey = np.tile(np.hstack(crops), (12, 1))[:4340]
    scan = np.repeat(grey[..., None], 3, -1)
    mixed = np.hstack([scan[:, :2304], 255 - scan[:, 2304:]])
    find = partial(damage.detect, scan, channel_axis=-1)
    damage.detect(grey[:200, :200], ["hair", "dust"])  # loads the libraries
    calls: dict[str, Callable[[], object]] = {
        "A 7 x 7 median and a threshold": partial(_beyond_the_median, scan[None]),
        '`"pixels"`': partial(find, "pixels"),
        '`"lines"`': partial(find, "lines"),
        '`"hair"`': partial(find, "hair"),
        '`"dust"` with a polarity': partial(find, "dust", polarity="light"),
        '`"dust"` without one': partial(find, "dust"),
        '`"dust"`, light and dark in one scan': partial(
            damage.detect, mixed, "dust", channel_axis=-1
        ),
    }
    megabytes = [extra_megabytes(call) for call in calls.values()]
    seconds = list(best_seconds(calls, 3).values())
    return [
        [name, f"{taken:.1f}", f"{taken / seconds[0]:.1f}", f"{memory:,.0f}"]
        for name, taken, memory in zip(calls, seconds, megabytes, strict=True)
    ]


def cost() -> Table:
    header = ["", "Seconds", "Times the median's", "Extra MB"]
    return Table("20 megapixels in colour, on two cores", header, in_fresh_process(_large_scan))
