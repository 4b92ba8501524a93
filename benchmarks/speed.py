"""The headline ratios, threads, and the cost of gradients and of the other schemes."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch

from torch_ch import inpaint
from torch_ch._experiments.content import Table
from torch_ch._experiments.peers import fill_each
from torch_ch._solver.abi import runnable_instruction_sets

from .common import best_seconds, half_damaged_digits, scratched_patent

_BATCH = 2048
_PRESETS = ("paper", "auto")
_OPERATIONS_PER_DIGIT = 55 * 784 * 2 * 60  # one Newton iteration a line; docs/performance.md counts


def _phase(pixels: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(pixels) / 127.5 - 1


def headline() -> Table:
    pixels, masks = half_damaged_digits(_BATCH)
    images = _phase(pixels)
    singles = list(zip(images[:256], torch.from_numpy(masks), strict=False))
    matrix = torch.rand(1024, 1024)

    def batch(isa: str, preset: str) -> None:
        with mock.patch.dict(os.environ, TORCH_CH_ISA=isa):
            inpaint(images, masks, preset=preset)

    def one_by_one(preset: str) -> None:
        for image, mask in singles:
            inpaint(image, mask, preset=preset)

    counts: dict[str, int] = {"Telea, radius 3": 512}
    calls: dict[str, Callable[[], object]] = {
        "Telea, radius 3": partial(fill_each, "telea", pixels[:512], masks[:512])
    }
    for preset in _PRESETS:
        for isa in reversed(runnable_instruction_sets()):
            name = f"`{preset}`, batch of {_BATCH:,}, {isa} build"
            calls[name], counts[name] = partial(batch, isa, preset), _BATCH
        name = f"`{preset}`, one image a call"
        calls[name], counts[name] = partial(one_by_one, preset), len(singles)
    seconds = best_seconds(calls | {"peak": partial(torch.mm, matrix, matrix)}, 9)
    rates = {name: count / seconds[name] for name, count in counts.items()}
    telea, fastest, *_ = rates.values()
    rows = [[name, f"{rate:,.0f}", f"{rate / telea:.2f}"] for name, rate in rates.items()]
    ours, peak = fastest * _OPERATIONS_PER_DIGIT / 1e9, 2 * 1024**3 / seconds["peak"] / 1e9
    note = (
        f"The first `paper` row is {ours:.0f} GFLOP/s: {ours / peak:.0%} of the {peak:.0f} GFLOP/s "
        "that a matrix product reaches on the same core."
    )
    return Table("Digits, one thread", ["", "Images a second", "Times Telea's"], rows, note)


def _with_threads(count: int, call: Callable[[], object]) -> None:
    torch.set_num_threads(count)
    call()


def threads() -> Table:
    pixels, masks = half_damaged_digits(_BATCH)
    page, scratches = scratched_patent()
    corner = _phase(page[:1024, :1024]), scratches[:1024, :1024]
    cases = {
        f"`paper`, {_BATCH:,} digits": partial(inpaint, _phase(pixels), masks, preset="paper"),
        f"`auto`, {_BATCH:,} digits": partial(inpaint, _phase(pixels), masks),
        "`paper`, one 1024² scan": partial(inpaint, *corner, preset="paper"),
        "`auto`, one 3408 x 2320 scan": partial(inpaint, page, scratches),
    }
    calls = {
        (name, n): partial(_with_threads, n, call) for name, call in cases.items() for n in (1, 2)
    }
    seconds = best_seconds(calls, 40)
    rows = [
        [
            name,
            *(f"{seconds[name, n]:.3f}" for n in (1, 2)),
            f"{seconds[name, 1] / seconds[name, 2]:.2f}",
        ]
        for name in cases
    ]
    return Table("Threads", ["", "One thread, s", "Two threads, s", "Speed-up"], rows)


def costs() -> Table:
    pixels, masks = half_damaged_digits(256)
    images = _phase(pixels)

    def run(count: int, backward: bool, **options: Any) -> None:
        result = inpaint(images[:count].clone().requires_grad_(backward), masks[:count], **options)
        if backward:
            result.sum().backward()

    cases: dict[str, tuple[int, dict[str, Any]]] = {
        "`paper`, 60 steps": (256, {"preset": "paper"}),
        "`paper`, 600 steps": (64, {"preset": "paper", "steps": (120, 480)}),
        "`auto`": (256, {}),
        "`paper`, sequential": (256, {"preset": "paper", "scheme": "sequential"}),
        "`paper`, unsplit, in a batch": (16, {"preset": "paper", "scheme": "unsplit"}),
        "`paper`, unsplit, alone": (1, {"preset": "paper", "scheme": "unsplit"}),
    }
    calls = {
        (name, backward): partial(run, count, backward, **options)
        for name, (count, options) in cases.items()
        for backward in (False, True)
    }
    seconds, rows = best_seconds(calls, 4), []
    for name, (count, _) in cases.items():
        forward, both = (1e3 * seconds[name, backward] / count for backward in (False, True))
        rows.append([name, str(count), f"{forward:.2f}", f"{both:.2f}", f"{both / forward:.1f}"])
    header = ["", "Batch", "Forward, ms a digit", "With backward, ms", "Ratio"]
    return Table("Gradients and schemes, one thread", header, rows)
