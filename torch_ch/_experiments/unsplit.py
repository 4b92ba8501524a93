"""The split scheme against the unsplit one, in result and in cost."""

import time
from typing import Any

import torch
from torch import Tensor

from .._core.choices import Scheme
from .._inpaint import inpaint
from ..damage import stripes
from .content import Section, Table, panels

_SIDES = (28, 56, 112, 224)
_SCHEMES: tuple[Scheme, ...] = ("red_black", "unsplit")


def _problem(digit: Tensor, side: int) -> tuple[Tensor, Tensor]:
    image = torch.nn.functional.interpolate(digit[None, None], side, mode="bilinear")[0, 0]
    return image, stripes(image.shape, "A")


def measure(digit: Tensor) -> list[dict[str, Any]]:
    results = []
    for side in _SIDES:
        image, mask = _problem(digit, side)
        fields, seconds = [], {}
        for scheme in _SCHEMES:
            inpaint(image, mask, preset="paper", scheme=scheme, steps=1)  # warms up
            start = time.perf_counter()
            fields.append(inpaint(image, mask, preset="paper", scheme=scheme))
            seconds[scheme] = time.perf_counter() - start
        gap = (fields[0] - fields[1]).abs()[mask]
        difference = {"mean": float(gap.mean()), "largest": float(gap.max())}
        results.append({"side": side, "seconds": seconds, "difference": difference})
    return results


def section(results: list[dict[str, Any]], digit: Tensor) -> Section:
    rows = [
        [
            f"{result['side']} x {result['side']}",
            *(f"{result['seconds'][scheme]:.3f}" for scheme in _SCHEMES),
            *(f"{x:.3f}" for x in result["difference"].values()),
        ]
        for result in results
    ]
    header = ["Size", "Split, s", "Unsplit, s", "Mean difference", "Largest difference"]
    image, mask = _problem(digit, _SIDES[0])
    fields = {"Damaged": image.masked_fill(mask, 0)}
    fields |= {scheme: inpaint(image, mask, preset="paper", scheme=scheme) for scheme in _SCHEMES}
    text = (
        "One test image, enlarged, with our stand-in damage A and the paper's settings. "
        "Differences are over the damaged pixels. The split scheme is compiled, and the unsplit "
        "one is tensor code."
    )
    items = Table("Split against unsplit", header, rows), panels("Both schemes.", fields)
    return Section("Split and unsplit", text, items)
