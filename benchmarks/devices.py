"""What the default asks of a GPU, and a check of results and times for someone who has one."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_ch import damage, inpaint
from torch_ch._experiments.content import Table
from torch_ch._native.route import Route
from torch_ch._steady import operator, route
from torch_ch._steady.arguments import FillInputs, FillSettings

from .common import THREADS, best_seconds

_CASES = (
    ("steered", (64, 1, 28, 28)),
    ("joint", (16, 3, 224, 224)),
    ("joint", (1, 3, 1080, 1920)),
    ("paper", (64, 1, 28, 28)),
)


class Counting(TorchDispatchMode):
    """A launch is taken to move each of its arrays once, whole."""

    launches = moved = 0

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        if not function.is_view and "empty" not in function.name():
            self.count(args, result)
        return result

    def count(self, *arrays: Any) -> None:
        self.launches += 1
        self.moved += sum(x.nbytes for x in tree_leaves(arrays) if torch.is_tensor(x))


def counted_fill(preset: str, shape: tuple[int, ...], backend: str) -> tuple[int, float]:
    """Launches, and bytes for each pixel and channel. The Triton kernels are counted, not run."""
    from torch_ch._steady.gpu import fill, launch

    mask = torch.zeros(shape[0], 1, *shape[2:], dtype=torch.bool)
    inputs = FillInputs(torch.zeros(shape), mask, None, None)
    settings = FillSettings(preset, 2, (1.0, 1.0), None, "auto", True, backend)
    chosen = Route(backend, fill.gpu_fill if backend == "triton" else None)
    with (
        Counting() as counted,
        mock.patch.object(launch, "launch", counted.count),
        mock.patch.object(route, "forward_route", return_value=chosen),
    ):
        operator._forward(inputs, settings)
    return counted.launches, counted.moved / math.prod(shape)


def launches() -> Table:
    rows = []
    for preset, channels in (("steered", 1), ("joint", 3)):
        for side in (28, 224, 1024):
            shape = 1, channels, side, side
            counts = [counted_fill(preset, shape, backend) for backend in ("triton", "torch")]
            cells = [f"{x:,.0f}" for pair in zip(*counts, strict=True) for x in pair]
            rows.append([f"`{preset}`, {channels} x {side} x {side}", *cells])
    header = ["Image", "Launches", "In tensor code", "Bytes for a value", "In tensor code"]
    return Table("Launches", header, rows)


def _value_and_gradient(image: Tensor, mask: Tensor, **options: Any) -> list[Tensor]:
    leaf = image.clone().requires_grad_()
    result = inpaint(leaf, mask, **options)
    return [result.detach().cpu(), torch.autograd.grad(result.square().sum(), leaf)[0].cpu()]


def _finished(call: Callable[[], object], device: torch.device) -> None:
    call()
    if device.type != "cpu":
        torch.accelerator.synchronize()


def _captured(call: Callable[[], Tensor]) -> tuple[Callable[[], None], Tensor]:
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = call()
    graph.replay()
    return graph.replay, result.cpu()


def _rows(preset: str, shape: tuple[int, ...], device: torch.device) -> list[list[str]]:
    down, along = (torch.linspace(0, math.sqrt(size), size) for size in shape[-2:])
    noise = torch.rand(shape, generator=torch.Generator().manual_seed(0))
    image = (down[:, None] + along.cos()).sin() * 0.8 + 0.1 * noise
    mask = damage.random_pixels((shape[0], 1, *shape[2:]), 0.5, seed=0)
    settings: dict[str, Any] = {"preset": preset, "channel_axis": 1}
    expected = _value_and_gradient(image, mask, **settings)
    moved = image.to(device), mask.to(device)
    calls: dict[str, Callable[[], Any]] = {}
    found: dict[str, list[Tensor]] = {}
    for backend in ("auto", "torch"):
        options: dict[str, Any] = settings | {"backend": backend}
        name = f"`{backend}`"
        if backend == "auto":
            name += f", which chose {inpaint(*moved, return_info=True, **options)[1].backend}"
        calls[name] = partial(inpaint, *moved, **options)
        # A large frame's gradient would not fit a small GPU.
        small = image.numel() < 3e6
        found[name] = (
            _value_and_gradient(*moved, **options) if small else [inpaint(*moved, **options).cpu()]
        )
    name = "copied to the CPU and back"
    calls[name] = lambda: inpaint(*(x.cpu() for x in moved), **settings).to(device)
    found[name] = [calls[name]().cpu()]
    if device.type == "cuda" and preset != "paper":
        calls["CUDA graph"], result = _captured(partial(inpaint, *moved, **settings))
        found["CUDA graph"] = [result]
    seconds = best_seconds({x: partial(_finished, calls[x], device) for x in calls}, 3)
    rows = []
    for name, results in found.items():
        pairs = zip(results, expected, strict=False)
        errors = [f"{(a - b).abs().mean() / b.abs().mean():.0e}" for a, b in pairs]
        case = f"`{preset}`, {' x '.join(map(str, shape))}"
        rows.append([case, name, f"{1e3 * seconds[name]:.1f}", *[*errors, "not compared"][:2]])
    return rows


def check() -> Table:
    """Without a GPU the CPU stands in, which shows only that the command works."""
    torch.set_num_threads(THREADS)
    device = torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    cases = _CASES if device.type != "cpu" else (_CASES[0], _CASES[-1])
    rows = [row for case in cases for row in _rows(*case, device)]
    note = (
        f"The device is {device}, and the CPU has {THREADS} threads. Errors are the mean distance "
        "from the CPU kernel's values, relative to their size. One above 1e-3 is a fault."
    )
    header = ["Half the pixels damaged", "Backend", "Milliseconds", "Error", "Gradient's error"]
    return Table("Devices", header, rows, note)
