"""The headline ratios, threads, and the cost of gradients and of the other schemes."""

import contextlib
import itertools
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from torch_ch import damage, inpaint
from torch_ch._core.choices import Preset
from torch_ch._experiments.content import Table
from torch_ch._native.library import runnable_instruction_sets
from torch_ch._peers import PEERS, fill_each

from .common import (
    best_seconds,
    half_damaged_digits,
    photograph,
    run_passes,
    scratched_patent,
    with_build,
    with_threads,
)

_BATCH = 2048
# docs/kernel.md counts them. The default relaxes the digit and its first coarse level.
_OPERATIONS_PER_DIGIT: dict[Preset, int] = {
    "steered": 42 * (784 + 196) * 29,
    "multiscale": 0,
    "paper": 48 * 784 * 2 * 60,
}


def _phase(pixels: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(pixels) / 127.5 - 1


def headline() -> Table:
    pixels, masks = half_damaged_digits(_BATCH)
    images, (page, scratches) = _phase(pixels), scratched_patent()
    singles = list(zip(images[:256], torch.from_numpy(masks), strict=False))
    matrix = torch.rand(1024, 1024)
    builds = runnable_instruction_sets()[::-1]

    def run(preset: Preset, inputs: list[Any]) -> None:
        for image, mask in inputs:
            inpaint(image, mask, preset=preset)

    cases: list[tuple[Preset, str, list[Any]]] = [
        *((preset, "batch", [(images, masks)]) for preset in _OPERATIONS_PER_DIGIT),
        *((preset, "one", singles) for preset in _OPERATIONS_PER_DIGIT),
        ("steered", "page", [(page, scratches)]),
        ("multiscale", "page", [(page, scratches)]),
    ]
    calls: dict[Any, Callable[[], object]] = {
        "digits": partial(fill_each, "telea", pixels[:512], masks[:512]),
        "page": partial(fill_each, "telea", page[None], scratches[None]),
        "mm": partial(torch.mm, matrix, matrix),
        # MKL leaves AVX-512 unused on AMD's processors, and oneDNN does not.
        "onednn": partial(torch.nn.functional.linear, *[matrix.to_mkldnn()] * 2),
    }
    for preset, kind, inputs in cases:
        call = partial(run, preset, inputs)
        calls |= {(preset, kind, build): partial(with_build, build, call) for build in builds}
    seconds = best_seconds(calls, 7)
    digit = seconds["digits"] / 512
    kinds = {
        "batch": (f"a batch of {_BATCH:,} digits", _BATCH * digit),
        "one": ("one digit a call", len(singles) * digit),
        "page": ("the scratched page", seconds["page"]),
    }
    rows = [
        [
            f"`{preset}`, {kinds[kind][0]}",
            *(f"{kinds[kind][1] / seconds[preset, kind, build]:.2f}" for build in builds),
        ]
        for preset, kind, _ in cases
    ]
    peak = 2 * 1024**3 / min(seconds["mm"], seconds["onednn"])
    shares = [
        f"`{preset}` at {_BATCH * operations / seconds[preset, 'batch', builds[0]] / peak:.0%}"
        for preset, operations in _OPERATIONS_PER_DIGIT.items()
        if operations
    ]
    note = (
        f"Telea does {1 / digit:,.0f} digits a second. On the batch, the widest build runs "
        f"{' and '.join(shares)} of the {peak / 1e9:.0f} GFLOP/s that a matrix product reaches on "
        "the same core."
    )
    return Table("Times Telea's speed", ["Times Telea's speed", *builds], rows, note)


def _scratched_mask(side: int, seed: int = 0) -> np.ndarray:
    """Scratches 3 pixels wide, until they cover 3 % of it."""
    mask, seeds = np.zeros((side, side), bool), itertools.count(1000 * seed)
    while mask.mean() < 0.03:
        mask |= damage.scratches(mask.shape, 1, 3, seed=next(seeds)).numpy()
    return mask


def scratches() -> Table:
    builds = runnable_instruction_sets()[::-1]
    rows = []
    for side, colour in ((224, False), (224, True), (1024, False), (1024, True), (3000, True)):
        image = photograph(side, side) if colour else photograph(side, side)[..., 1].copy()
        mask = _scratched_mask(side)
        ours = partial(inpaint, image, mask, channel_axis=-1 if colour else None)
        calls: dict[str, Callable[[], object]] = {x: partial(with_build, x, ours) for x in builds}
        calls |= {x: partial(PEERS[x], image, mask) for x in ("telea", "navier_stokes")}
        seconds = best_seconds(calls, 15)
        peer = min(seconds["telea"], seconds["navier_stokes"])
        name = f"{'Colour' if colour else 'Grey'} {side}²"
        rows.append([name, f"{1e3 * peer:.3g}", *(f"{peer / seconds[x]:.2f}" for x in builds)])
    return Table("Times OpenCV's speed", ["Times OpenCV's speed", "OpenCV, ms", *builds], rows)


@contextlib.contextmanager
def _busy_processes(count: int) -> Iterator[None]:
    spin = [sys.executable, "-c", "import os\nos.nice(19)\nwhile True: pass"]
    processes = [subprocess.Popen(spin) for _ in range(count)]
    try:
        yield
    finally:
        for process in processes:
            process.kill()
            process.wait()


def threads() -> Table:
    pixels, masks = half_damaged_digits(_BATCH)
    page, scratches = scratched_patent()
    corner = _phase(page[:1024, :1024]), scratches[:1024, :1024]
    frame = torch.rand(3, 1080, 1920), damage.scratches((1080, 1920), 20, seed=0)
    cases = {
        f"`steered`, {_BATCH:,} digits": partial(inpaint, _phase(pixels), masks),
        "`steered`, 3 x 1080 x 1920 with 20 scratches": partial(inpaint, *frame),
        "`steered`, the scratched page": partial(inpaint, page, scratches),
        f"`paper`, {_BATCH:,} digits": partial(inpaint, _phase(pixels), masks, preset="paper"),
        "`paper`, one 1024² scan": partial(inpaint, *corner, preset="paper"),
    }
    calls = {
        (name, n): partial(with_threads, n, call) for name, call in cases.items() for n in (1, 2)
    }
    quiet = [best_seconds(calls, 1) for _ in range(10)]
    with _busy_processes(4):
        busy = [best_seconds(calls, 1) for _ in range(5)]
    rows = [
        [
            name,
            f"{min(run[name, 1] for run in quiet):.3f}",
            *(
                f"{statistics.median(x[name, 1] / x[name, 2] for x in runs):.2f}"
                for runs in (quiet, busy)
            ),
        ]
        for name in cases
    ]
    header = ["", "One thread, s", "Gain from two threads", "The same on a busy machine"]
    return Table("Threads", header, rows)


def costs() -> Table:
    pixels, masks = half_damaged_digits(_BATCH)

    def digits(count: int) -> tuple[str, torch.Tensor, Any]:
        return f"{count:,} digits", _phase(pixels[:count]), masks[:count]

    photographs = torch.from_numpy(photograph(896, 896) / np.float32(255))
    batch = photographs.unfold(0, 224, 224).unfold(1, 224, 224).flatten(0, 1).contiguous()
    thin = np.stack([_scratched_mask(224, seed) for seed in range(16)])
    scratched = "16 x 3 x 224², scratched", batch, thin
    halved = "16 x 3 x 224², half missing", batch, damage.random_pixels(thin.shape, 0.5, seed=0)
    paper = {"preset": "paper"}
    cases: list[tuple[str, tuple[str, torch.Tensor, Any], dict[str, Any]]] = [
        ("`steered`", scratched, {}),
        ("`steered`", halved, {}),
        ("`steered`", digits(_BATCH), {}),
        ("`smooth`", digits(256), {"preset": "smooth"}),
        ("`multiscale`", digits(256), {"preset": "multiscale"}),
        ("`paper`", halved, paper),
        ("`paper`", digits(256), paper),
        ("`paper`, 600 steps", digits(64), paper | {"steps": (120, 480)}),
        ("`paper`, sequential", digits(256), paper | {"scheme": "sequential"}),
        ("`paper`, unsplit", digits(16), paper | {"scheme": "unsplit"}),
    ]

    rows = []
    for name, (data, images, mask), options in cases:
        call = partial(run_passes, images, mask, **options)
        seconds = best_seconds({x: partial(call, x) for x in (False, True)}, 5)
        forward, both = 1e3 * seconds[False], 1e3 * seconds[True]
        rows.append([name, data, f"{forward:,.0f}", f"{both:,.0f}", f"{both / forward:.1f}"])
    header = ["", "Batch", "Forward, ms", "With backward, ms", "Ratio"]
    return Table("Gradients and schemes, one thread", header, rows)
