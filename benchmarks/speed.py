"""The headline ratios, threads, and the cost of gradients and of the other schemes."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torch_ch import damage, inpaint
from torch_ch._core.choices import Preset
from torch_ch._experiments.content import Table
from torch_ch._native.library import runnable_instruction_sets
from torch_ch._peers import fill_each

from .common import best_seconds, half_damaged_digits, scratched_patent

_BATCH = 2048
# docs/performance.md counts them. The default relaxes the digit and its first coarse level.
_OPERATIONS_PER_DIGIT: dict[Preset, int] = {
    "steered": 48 * (784 + 196) * 29,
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

    def run(build: str, preset: Preset, inputs: list[Any]) -> None:
        with mock.patch.dict(os.environ, TORCH_CH_ISA=build):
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
        "peak": partial(torch.mm, matrix, matrix),
    }
    for preset, kind, inputs in cases:
        calls |= {(preset, kind, build): partial(run, build, preset, inputs) for build in builds}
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
    peak = 2 * 1024**3 / seconds["peak"]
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


def with_threads(count: int, call: Callable[[], object]) -> None:
    torch.set_num_threads(count)
    call()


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
    quiet = best_seconds(calls, 10)
    with _busy_processes(4):
        busy = best_seconds(calls, 3)
    rows = [
        [name, f"{quiet[name, 1]:.3f}", *(f"{x[name, 1] / x[name, 2]:.2f}" for x in (quiet, busy))]
        for name in cases
    ]
    header = ["", "One thread, s", "Two over one", "Beside four busy processes"]
    return Table("Threads", header, rows)


def costs() -> Table:
    pixels, masks = half_damaged_digits(_BATCH)
    images = _phase(pixels)

    def run(count: int, backward: bool, **options: Any) -> None:
        result = inpaint(images[:count].detach().requires_grad_(backward), masks[:count], **options)
        if backward:
            result.sum().backward()

    cases: dict[str, tuple[int, dict[str, Any]]] = {
        "`steered`": (_BATCH, {}),
        "`smooth`": (256, {"preset": "smooth"}),
        "`multiscale`": (256, {"preset": "multiscale"}),
        "`paper`, 60 steps": (256, {"preset": "paper"}),
        "`paper`, 600 steps": (64, {"preset": "paper", "steps": (120, 480)}),
        "`paper`, sequential": (256, {"preset": "paper", "scheme": "sequential"}),
        "`paper`, unsplit": (16, {"preset": "paper", "scheme": "unsplit"}),
    }
    calls = {
        (name, backward): partial(run, count, backward, **options)
        for name, (count, options) in cases.items()
        for backward in (False, True)
    }
    seconds, rows = best_seconds(calls, 4), []
    for name, (count, _) in cases.items():
        forward, both = (1e3 * seconds[name, backward] / count for backward in (False, True))
        rows.append([name, f"{count:,}", f"{forward:.3f}", f"{both:.3f}", f"{both / forward:.1f}"])
    header = ["", "Batch", "Forward, ms a digit", "With backward, ms", "Ratio"]
    return Table("Gradients and schemes, one thread", header, rows)


class _Counting(TorchDispatchMode):
    launches = syncs = 0

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.launches += not operator.is_view
        self.syncs += operator.namespace == "torch_ch" or "local_scalar" in operator.name()
        return operator(*args, **(kwargs or {}))


def launches() -> Table:
    """What a GPU would be asked to do. The meta device has no values that Python could look at."""
    rows = []
    for side in (28, 256, 2048):
        with _Counting() as counted:
            inpaint(torch.empty(16, side, side, device="meta"), backend="torch")
        rows.append([f"{side} x {side}", f"{counted.launches:,}", str(counted.syncs)])
    return Table("Tensor code", ["Images", "Operations", "Of them, waits for the host"], rows)
