"""The paper's main experiment: accuracy under 25 damages, with and without the filter."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from tqdm import tqdm

from .. import damage
from .._core.choices import Preset
from .._inpaint import inpaint
from ..training import ImageDataModule, _peers
from ..training._damages import masks
from ..training._digits import to_phase
from . import classifiers, intervals, paper
from .store import Store

_EXAMPLES = 4  # of each kind, for the galleries
UNMASKED = {"paper_detected": "paper", "auto_detected": "auto"}
"""Fillers that must find the damage, each with the one that is told."""


class TestSet(NamedTuple):
    pixels: Tensor
    labels: Tensor
    seed: int

    def damaged(self, case: paper.Case, index: Tensor) -> tuple[Tensor, Tensor]:
        return self.pixels[index], masks(case.damage, self.seed, index)


def filled(filler: str, case: paper.Case, pixels: Tensor, mask: Tensor) -> Tensor:
    """The phase field that the classifier sees."""
    if filler in _peers.PEERS:
        restored = _peers.fill_each(filler, pixels.numpy(), mask.numpy())
        return to_phase(torch.from_numpy(restored)).float()
    if filler == "without":
        return to_phase(pixels).masked_fill(mask, 0)
    return _inpainted(filler, case, to_phase(pixels), mask)


def _inpainted(preset: str, case: paper.Case, phase: Tensor, mask: Tensor) -> Tensor:
    fidelity = case.fidelity if preset == "paper" else None
    return inpaint(phase, mask, preset=cast(Preset, preset), fidelity=fidelity)


def _without_masks(
    case: paper.Case, pixels: Tensor, mask: Tensor, images: dict[str, Tensor]
) -> dict[str, Tensor]:
    """From the grey damage alone. Where the mask is found exactly, the fill is that in `images`."""
    damaged, results = images["without"], {}
    found = damage.detect(damaged, "lines")
    other = (found != mask).flatten(1).any(1)
    for name, told in UNMASKED.items():
        results[name] = images[told].clone() if told in images else filled(told, case, pixels, mask)
        results[name][other] = _inpainted(told, case, damaged[other], found[other])
    return results


def measure(store: Store, data: ImageDataModule, test: TestSet, extra: Sequence[str]) -> None:
    """Adds what `store` lacks, and saves after each damage."""
    settings = store.results["settings"]
    if "accuracy" not in store.results or not store.checkpoint.exists():
        store.results.pop("accuracy", None)
        store.save()
        classifiers.train_paper_classifier(data, store.checkpoint, settings["epochs"], test.seed)
    classifier = classifiers.load(store.checkpoint).classifier.requires_grad_(False)
    total = len(test.labels)

    def score(images: Tensor) -> dict[str, Any]:
        return _score(int((classifier(images).argmax(1) == test.labels).sum()), total)

    clean = to_phase(test.pixels)
    results = store.results.setdefault(
        "accuracy", {"images": total, "clean": score(clean), "damages": {}}
    )
    if "clean_detected" not in results:
        results["clean_detected"] = score(inpaint(clean, damage.detect(clean, "lines")))
    store.save()
    for case in tqdm(paper.CASES, desc="Testing", unit="damage"):
        done = results["damages"].get(case.damage, {})
        names = "paper", "auto", *extra, *(UNMASKED if case in paper.LINE_CASES else ())
        missing = [name for name in names if name not in done]
        if missing:
            results["damages"][case.damage] = done | _measure_case(classifier, test, case, missing)
            store.save()


def _score(correct: int, total: int) -> dict[str, Any]:
    interval = intervals.wilson(correct, total)
    return {"correct": correct, "accuracy": correct / total, "interval": interval}


def _measure_case(
    classifier: nn.Module, test: TestSet, case: paper.Case, fillers: Sequence[str]
) -> dict[str, Any]:
    total = len(test.labels)
    parts: dict[str, list[Tensor]] = {name: [] for name in ("without", *fillers)}
    for index in torch.arange(total).split(2048):
        pixels, mask = test.damaged(case, index)
        images = {name: filled(name, case, pixels, mask) for name in parts if name not in UNMASKED}
        if len(images) < len(parts):
            images |= _without_masks(case, pixels, mask, images)
        for name, predictions in parts.items():
            predictions.append(classifier(images[name]).argmax(1))
    predicted = {name: torch.cat(predictions) for name, predictions in parts.items()}
    before = predicted["without"] == test.labels
    result: dict[str, Any] = {"without": _score(int(before.sum()), total)}
    for name in fillers:
        after = predicted[name] == test.labels
        gain = intervals.improvement(*(int(x.sum()) for x in (before, after, before & after)))
        result[name] = _score(int(after.sum()), total) | {
            "improvement": gain and gain[0],
            "improvement_interval": gain and gain[1:],
        }
        if name == "paper":
            result["examples"] = [
                {
                    "index": i,
                    "without": int(predicted["without"][i]),
                    "paper": int(predicted[name][i]),
                }
                for kind in (after & ~before, before & ~after)
                for i in kind.nonzero().flatten()[:_EXAMPLES].tolist()
            ]
    return result
