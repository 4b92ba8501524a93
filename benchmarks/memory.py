"""Peak memory, each case in a fresh process. It reads Linux's /proc."""

import multiprocessing
import re
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_ch import damage, inpaint
from torch_ch._experiments.content import Table
from torch_ch._experiments.peers import PEERS

from .common import best_seconds, scratched_patent


def _megabytes(field: str) -> float:
    found = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    assert found
    return int(found[1]) * 1024 / 1e6


def _extra_megabytes(call: Callable[[], object]) -> float:
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _megabytes("VmRSS")
    call()
    return _megabytes("VmHWM") - before


def _in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def _batch(shape: tuple[int, ...], backward: bool, options: dict[str, Any]) -> float:
    torch.set_num_threads(2)
    images = torch.rand(shape).sub_(0.5).requires_grad_(backward)
    masks = torch.empty(shape, dtype=torch.bool).bernoulli_()

    def run(images: torch.Tensor, masks: torch.Tensor) -> None:
        result = inpaint(images, masks, preset="paper", **options)
        if backward:
            result.sum().backward()

    run(images[:1, :8, :8].detach().requires_grad_(), masks[:1, :8, :8])  # loads the libraries
    return _extra_megabytes(partial(run, images, masks)) - images.nbytes / 1e6


def batches() -> Table:
    cases: dict[str, tuple[tuple[int, ...], bool, dict[str, Any]]] = {}
    for count in (2048, 8192, 32_768):
        cases[f"{count:,} digits"] = (count, 28, 28), False, {}
    for steps in ((12, 48), (120, 480), (480, 1920)):
        cases[f"256 digits, with backward, {sum(steps):,} steps"] = (
            (256, 28, 28),
            True,
            {"steps": steps},
        )
    for side in (128, 256, 512):
        cases[f"Unsplit, one {side}² image"] = (1, side, side), False, {"scheme": "unsplit"}
    rows = [
        [name, f"{max(0, _in_fresh_process(_batch, *case)):.1f}"] for name, case in cases.items()
    ]
    return Table("Memory, paper preset, two threads", ["", "MB beyond input and output"], rows)


def _page(filler: str, tiles: tuple[int, int], scratched: bool) -> list[str]:
    torch.set_num_threads(1)
    page, mask = (np.tile(x, tiles) for x in scratched_patent())
    if not scratched:
        mask = damage.box(mask.shape, 9, seed=0).numpy()
    call = partial(PEERS.get(filler, inpaint), np.where(mask, np.uint8(128), page), mask)
    results = []
    peak = _extra_megabytes(lambda: results.append(call())) + 2 * page.nbytes / 1e6
    seconds = best_seconds({filler: call}, 1 if filler == "biharmonic" else 3)[filler]
    wrong = ((results[0] > 127) != (page > 127))[mask].mean()
    return [f"{seconds:.2f}", f"{peak:,.0f}", f"{wrong:.2%}" if scratched else ""]


def _volume() -> list[str]:
    torch.set_num_threads(2)
    axis = torch.linspace(0, 20, 256)
    volume = axis.sin()[:, None, None] * axis.cos()[:, None] + axis.sin()
    missing = damage.random_rows((256, 1), 13, seed=0)[..., None]
    start = time.perf_counter()
    peak = _extra_megabytes(partial(inpaint, volume, missing, spatial_dims=3))
    return [f"{time.perf_counter() - start:.2f}", f"{peak + volume.nbytes / 1e6:,.0f}", ""]


def large_images() -> Table:
    cases = {
        "Telea": ("telea", (1, 1), True),
        "Navier-Stokes": ("navier_stokes", (1, 1), True),
        "Biharmonic": ("biharmonic", (1, 1), True),
        "`auto`": ("auto", (1, 1), True),
        "`auto`, the page tiled ten times": ("auto", (5, 2), True),
        "`auto`, one 9-pixel spot and no scratches": ("auto", (1, 1), False),
    }
    rows = [[name, *_in_fresh_process(_page, *case)] for name, case in cases.items()]
    rows.append(
        ["`auto`, a 256³ volume without 13 slices, two threads", *_in_fresh_process(_volume)]
    )
    return Table("A scratched page", ["", "Seconds", "MB, input included", "Wrong pixels"], rows)
