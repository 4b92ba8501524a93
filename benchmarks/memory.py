"""Peak memory, each case in a fresh process. It reads Linux's /proc."""

import ctypes
import multiprocessing
import re
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from scipy import ndimage
from skimage.restoration import inpaint_biharmonic

from torch_ch import damage, inpaint
from torch_ch._core.choices import Preset
from torch_ch._experiments.content import Table
from torch_ch.training._peers import PEERS

from .common import best_seconds, photograph, run_passes, scratched_patent
from .fields import elevation
from .peers import QUICKEST


def _megabytes(field: str) -> float:
    found = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    assert found
    return int(found[1]) * 1024 / 1e6


def extra_megabytes(call: Callable[[], object]) -> float:
    ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse what an earlier one freed, unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _megabytes("VmRSS")
    call()
    return _megabytes("VmHWM") - before


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def _batch(shape: tuple[int, ...], backward: bool, options: dict[str, Any]) -> float:
    torch.set_num_threads(2)
    images = torch.rand(shape).sub_(0.5)
    masks = torch.empty(shape, dtype=torch.bool).bernoulli_()
    masks = masks[:, :1].contiguous() if "channel_axis" in options else masks
    options = {"preset": "paper", **options}
    run_passes(
        images[:1, ..., :8, :8], masks[:1, ..., :8, :8], backward, **options
    )  # loads the libraries
    call = partial(run_passes, images, masks, backward, **options)
    return extra_megabytes(call) - images.nbytes / 1e6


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
    for shape in ((16, 3, 224, 224), (1, 2048, 2048)):
        name = f"`steered`, {' x '.join(map(str, shape))}, with backward"
        cases[name] = shape, True, {"preset": "steered"}
    joint = {"preset": "joint", "channel_axis": -3}
    cases["`joint`, 16 x 3 x 224 x 224, with backward"] = (16, 3, 224, 224), True, joint
    rows = [
        [name, f"{max(0, in_fresh_process(_batch, *case)):.1f}"] for name, case in cases.items()
    ]
    return Table("Memory, two threads", ["", "MB beyond input and output"], rows)


def _page(filler: str, tiles: tuple[int, int], holes: str) -> list[str]:
    torch.set_num_threads(1)
    page, mask = (np.tile(x, tiles) for x in scratched_patent())
    if holes != "scratches":
        size = (9, 9) if holes == "spot" else (page.shape[0] // 2, page.shape[1] // 2)
        mask = damage.box(mask.shape, size, seed=0).numpy()
    peers: dict[str, Any] = {"opencv": QUICKEST, "biharmonic": PEERS["biharmonic"]}
    fill: Callable[..., Any] = peers.get(filler) or partial(inpaint, preset=cast(Preset, filler))
    call = partial(fill, np.where(mask, np.uint8(128), page), mask)
    results = []
    peak = extra_megabytes(lambda: results.append(call())) + 2 * page.nbytes / 1e6
    rounds = 1 if filler == "biharmonic" or tiles != (1, 1) else 9
    seconds = best_seconds({filler: call}, rounds)[filler]
    wrong = ((results[0] > 127) != (page > 127))[mask].mean()
    return [f"{seconds:.2f}", f"{peak:,.0f}", f"{wrong:.2%}" if holes == "scratches" else ""]


def _colour_scan() -> list[str]:
    torch.set_num_threads(1)
    image, mask = photograph(3648, 5472), damage.scratches((3648, 5472), 50, (3, 7), seed=0)
    call = partial(inpaint, image, mask, channel_axis=-1)
    peak = extra_megabytes(call) + (image.nbytes + mask.nbytes) / 1e6
    return [f"{best_seconds({0: call}, 5)[0]:.2f}", f"{peak:,.0f}", ""]


def _volume() -> list[str]:
    torch.set_num_threads(2)
    axis = torch.linspace(0, 20, 256)
    volume = axis.sin()[:, None, None] * axis.cos()[:, None] + axis.sin()
    missing = damage.random_rows((256, 1), 13, seed=0)[..., None]
    start = time.perf_counter()
    peak = extra_megabytes(partial(inpaint, volume, missing, spatial_dims=3))
    return [f"{time.perf_counter() - start:.2f}", f"{peak + volume.nbytes / 1e6:,.0f}", ""]


def large_images() -> Table:
    cases = {
        "Navier-Stokes, radius 1": ("opencv", (1, 1), "scratches"),
        "Biharmonic": ("biharmonic", (1, 1), "scratches"),
        "`multiscale`": ("multiscale", (1, 1), "scratches"),
        "`steered`": ("steered", (1, 1), "scratches"),
        "`steered`, the page tiled ten times": ("steered", (5, 2), "scratches"),
        "`steered`, one 9-pixel spot and no scratches": ("steered", (1, 1), "spot"),
        "`steered`, one hole of a quarter of the page": ("steered", (1, 1), "quarter"),
        "`steered`, a quarter of the page tiled ten times": ("steered", (5, 2), "quarter"),
    }
    rows = [[name, *in_fresh_process(_page, *case)] for name, case in cases.items()]
    rows.append(
        ["`joint`, a 20-megapixel colour scan with 50 scratches", *in_fresh_process(_colour_scan)]
    )
    rows.append(
        ["`steered`, a 256³ volume without 13 slices, two threads", *in_fresh_process(_volume)]
    )
    return Table("A scratched page", ["", "Seconds", "MB, input included", "Wrong pixels"], rows)


def _raster(ours: bool, dtype: str) -> list[str]:
    torch.set_num_threads(1)
    ground = ndimage.zoom(elevation()[:320, :320], 6.4).astype(dtype)
    mask = np.zeros(ground.shape, bool)
    for top, left in np.ndindex(4, 4):
        mask[175 + 512 * top :, 175 + 512 * left :][:162, :162] = True
    fill: Callable[..., Any] = partial(inpaint, preset="smooth") if ours else inpaint_biharmonic
    results, start = [], time.perf_counter()
    peak = extra_megabytes(lambda: results.append(fill(ground, mask)))
    seconds, error = time.perf_counter() - start, (results[0] - ground)[mask]
    peak += (ground.nbytes + mask.nbytes) / 1e6
    return [f"{seconds:.2f}", f"{peak:,.0f}", f"{np.sqrt(np.mean(error**2)):.2f}"]


def raster() -> Table:
    cases = {
        "`smooth`": (True, "float32"),
        "scikit-image's biharmonic": (False, "float32"),
        "The same, given float64": (False, "float64"),
    }
    rows = [[name, *in_fresh_process(_raster, *case)] for name, case in cases.items()]
    return Table("A raster", ["", "Seconds", "MB, input included", "RMS error, metres"], rows)
