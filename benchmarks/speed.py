"""The headline ratios, threads, and the cost of gradients and of the other schemes."""

import contextlib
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
from torch_ch.training._peers import fill_each

from .common import (
    best_seconds,
    half_damaged_digits,
    photograph,
    psnr,
    run_passes,
    scratched_mask,
    scratched_patent,
    with_build,
    with_threads,
)
from .peers import QUICKEST

_BATCH = 2048
_RATIO, _QUALITIES = "Times OpenCV's speed", ("Our dB", "OpenCV's dB")
# docs/performance.md counts them. The default relaxes the digit and its first coarse level.
_OPERATIONS_PER_DIGIT: dict[Preset, int] = {
    "steered": 42 * (784 + 196) * 29,
    "multiscale": 0,
    "paper": 48 * 784 * 2 * 60,
}


def _phase(pixels: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(pixels) / 127.5 - 1


def _qualities(truth: np.ndarray, mask: np.ndarray, *fills: Any) -> list[str]:
    return [f"{psnr((x - truth.astype(np.float32))[mask]):.1f}" for x in fills]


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
        "digits": partial(fill_each, "navier_stokes", pixels[:512], masks[:512], 1),
        "page": partial(QUICKEST, page, scratches),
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

    def qualities(preset: Preset, kind: str) -> list[str]:
        truth, mask = (page[None], scratches[None]) if kind == "page" else (pixels, masks)
        ours = inpaint(
            truth, mask, preset=preset, value_range=(0, 255) if preset == "paper" else None
        )
        return _qualities(truth, mask, ours, fill_each("navier_stokes", truth, mask, 1))

    rows = [
        [
            f"`{preset}`, {kinds[kind][0]}",
            *(f"{kinds[kind][1] / seconds[preset, kind, build]:.2f}" for build in builds),
            *qualities(preset, kind),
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
        f"OpenCV does {1 / digit:,.0f} digits a second. On the batch, the widest build runs "
        f"{' and '.join(shares)} of the {peak / 1e9:.0f} GFLOP/s that a matrix product reaches on "
        "the same core."
    )
    return Table(_RATIO, [_RATIO, *builds, *_QUALITIES], rows, note)


def scratches() -> Table:
    builds = runnable_instruction_sets()[::-1]
    cases = [("Colour", side, 3) for side in (224, 1024, 3000)]
    cases += [("Colour", 1024, 9), ("Colour", 224, 0), ("Grey", 224, 3), ("Grey", 1024, 3)]
    rows = []
    for kind, side, width in cases:
        image = photograph(side, side) if kind == "Colour" else photograph(side, side)[..., 1]
        halved = damage.random_pixels((side, side), 0.5, seed=0).numpy()
        mask, spoilt = scratched_mask(side, width) if width else halved, image.copy()
        spoilt[mask] = 128
        ours = partial(inpaint, spoilt, mask, channel_axis=-1 if kind == "Colour" else None)
        calls: dict[str, Callable[[], object]] = {x: partial(with_build, x, ours) for x in builds}
        seconds = best_seconds(calls | {"peer": partial(QUICKEST, spoilt, mask)}, 25)
        rows.append(
            [
                f"{kind} {side}², {f'{width}-pixel scratches' if width else 'half missing'}",
                f"{1e3 * seconds['peer']:.3g}",
                *(f"{seconds['peer'] / seconds[x]:.2f}" for x in builds),
                *_qualities(image, mask, ours(), QUICKEST(spoilt, mask)),
            ]
        )
    return Table(_RATIO, [_RATIO, "OpenCV, ms", *builds, *_QUALITIES], rows)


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
    frame = photograph(1080, 1920), damage.scratches((1080, 1920), 20, seed=0)
    cases = {
        f"`steered`, {_BATCH:,} digits": partial(inpaint, _phase(pixels), masks),
        "`joint`, 1080 x 1920 x 3 with 20 scratches": partial(inpaint, *frame, channel_axis=-1),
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
    thin = np.stack([scratched_mask(224, seed=seed) for seed in range(16)])
    scratched = "16 x 3 x 224², scratched", batch, thin
    halved = "16 x 3 x 224², half missing", batch, damage.random_pixels(thin.shape, 0.5, seed=0)
    paper = {"preset": "paper"}
    cases: list[tuple[str, tuple[str, torch.Tensor, Any], dict[str, Any]]] = [
        ("`joint`", scratched, {"channel_axis": 1}),
        ("`joint`", halved, {"channel_axis": 1}),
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
