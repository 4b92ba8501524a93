"""The Triton kernels: in the interpreter, through the compiler, and on a GPU where there is one.

The interpreter's time goes with the launches and not with the pixels, so a case is a whole batch.
"""

import inspect
import json
import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from helpers import ROOT, close, field, speckle

pytest.importorskip("triton")

from triton.runtime.interpreter import interpreter_builder

from benchmarks.devices import counted_fill
from torch_ch import inpaint
from torch_ch._native import library, route
from torch_ch._steady import gpu_loader
from torch_ch._steady.arguments import FillInputs, FillSettings, survey_of
from torch_ch._steady.gpu import fill, launch, pixels, smoother, steering, transfer

DEVICE = "cpu" if launch.IS_INTERPRETED else "cuda"
interpreted = pytest.mark.skipif(not launch.IS_INTERPRETED, reason="Triton is not interpreting")
needs_gpu = pytest.mark.skipif(launch.IS_INTERPRETED, reason="there is no GPU")
pytestmark = pytest.mark.filterwarnings("ignore:.*no known pixel")


@pytest.fixture(autouse=True)
def _self_test_passed(monkeypatch):
    passed = {(torch.device("cpu"), x): None for x in (torch.float32, torch.float64)}
    monkeypatch.setattr(gpu_loader, "_faults", passed)


def watch_addresses(monkeypatch, *, access=True):
    """The lists fill with the addresses that lanes load from and store to."""
    loaded, stored = [], []
    load, store = interpreter_builder.create_masked_load, interpreter_builder.create_masked_store

    def loading(pointers, mask, *rest):
        loaded.append(pointers.data[mask.data].astype(np.int64))
        if access:
            return load(pointers, mask, *rest)
        result = load(pointers, type(mask)(np.zeros_like(mask.data), mask.dtype), *rest)
        result.data[...] = 1  # so that every cell moves
        return result

    def storing(pointers, value, mask, *rest):
        stored.append(pointers.data[mask.data].astype(np.int64))
        return access and store(pointers, value, mask, *rest)

    monkeypatch.setattr(interpreter_builder, "create_masked_load", loading)
    monkeypatch.setattr(interpreter_builder, "create_masked_store", storing)
    return loaded, stored


@pytest.fixture
def no_races(monkeypatch):
    """Every launch reads only within its inputs, and writes each cell of its outputs just once."""
    if not launch.IS_INTERPRETED:
        return
    (loaded, stored), unchecked = watch_addresses(monkeypatch), launch.launch

    def checked(kernel, lanes, *arguments):
        loaded.clear()
        stored.clear()
        unchecked(kernel, lanes, *arguments)
        cells = {launch.Input: [], launch.Output: []}
        for parameter, x in zip(
            inspect.signature(kernel.fn).parameters.values(), arguments, strict=False
        ):
            if torch.is_tensor(x):
                assert x.is_contiguous()
                cells[parameter.annotation].append(x.data_ptr() + x.itemsize * np.arange(x.numel()))
        inputs, outputs = map(np.concatenate, cells.values())
        assert np.intersect1d(inputs, outputs).size == 0
        assert np.isin(np.concatenate(loaded), inputs).all()
        assert np.array_equal(np.sort(np.concatenate(stored)), np.unique(outputs))

    monkeypatch.setattr(launch, "launch", checked)


def pictures(channels, height, width, seed=0):
    """A batch that goes from no damage to nothing known, with a drawing and flat ground in it."""
    shares = 0, 0.1, 0.5, 0.9, 0.5, 0.5, 0.5, 0.2, 1, 1
    image = field(len(shares), channels, height, width, seed=seed).cumsum(-1).sin() / 2 + 0.5
    image[4], image[5], image[6, 0] = image[4].round(), 0.25, 0.75
    mask = torch.stack(
        [field(1, height, width, seed=seed + k) < 2 * x - 1 for k, x in enumerate(shares)]
    )
    mask[7, :, height // 4 :, width // 3 :] = True
    mask[8, :, -1, 0] = False
    return image, mask


def compare(image, mask, tolerance, **options):
    options = {"channel_axis": 1} | options
    expected = inpaint(image, mask, backend="native", **options)
    moved = image.to(DEVICE), None if mask is None else mask.to(DEVICE)
    found, info = inpaint(*moved, backend="triton", return_info=True, **options)
    assert info.backend == "triton" and found.dtype == image.dtype
    assert found.stride() == expected.stride()
    size = expected.double().abs().amax((-2, -1), keepdim=True).clamp(min=1e-300)
    close(found.cpu().double() / size, expected.double() / size, tolerance)


@pytest.mark.cuda
@pytest.mark.usefixtures("no_races")
def test_a_small_batch_agrees_with_the_cpu():
    compare(*pictures(2, 3, 4), 1e-12, passes=1)


def as_dtype(image, dtype):
    if dtype == torch.bool:
        return image > 0.5
    return (image * (1 if dtype.is_floating_point else min(torch.iinfo(dtype).max, 1e9))).to(dtype)


@pytest.mark.cuda
@pytest.mark.slow
@pytest.mark.usefixtures("no_races")
@pytest.mark.parametrize(
    ("shape", "dtype", "tolerance", "options"),
    [
        ((1, 19, 23), torch.float64, 1e-12, {"preset": "steered"}),
        ((3, 13, 10), torch.float32, 2e-5, {"preset": "joint"}),
        ((2, 7, 9), torch.float64, 1e-12, {"preset": "steered", "spacing": (1, 2.5)}),
        ((2, 1, 11), torch.float64, 1e-12, {"preset": "joint", "tone": "grey"}),
        ((1, 6, 1), torch.float32, 2e-5, {"tone": "binary", "passes": 3}),
        ((2, 1, 1), torch.float32, 0, {}),
        ((4, 4, 5), torch.float64, 1e-12, {"tone": "log", "passes": 1}),
        ((2, 4, 3), torch.float64, 1e-12, {"value_range": (-1, 1.5), "passes": 1}),
        (
            (2, 5, 4),
            torch.float64,
            1e-12,
            {"preset": "joint", "initial_guess": field(5, 4) / 2 + 0.5},
        ),
        ((2, 3, 4), torch.float16, 2**-10, {"passes": 1}),
        ((1, 3, 4), torch.bfloat16, 2**-7, {"passes": 1}),
        ((3, 3, 4), torch.uint8, 1 / 63, {"passes": 1}),
        ((1, 3, 4), torch.uint16, 1 / 16000, {"passes": 1}),
        ((1, 3, 4), torch.int64, 1e-8, {"passes": 1}),
        ((1, 3, 4), torch.bool, 0, {"passes": 1}),
    ],
    ids=lambda x: ",".join(x) if isinstance(x, dict) else str(x),
)
def test_the_kernels_agree_with_the_cpu(shape, dtype, tolerance, options):
    image, mask = pictures(*shape, seed=sum(shape))
    compare(as_dtype(image, dtype), mask, tolerance, **options)


@pytest.mark.cuda
@pytest.mark.slow
@pytest.mark.usefixtures("no_races")
@pytest.mark.parametrize(
    "layout",
    [
        partial(torch.Tensor.contiguous, memory_format=torch.channels_last),
        lambda x: x.transpose(0, 3).contiguous().transpose(0, 3),
        lambda x: x.repeat_interleave(2, -1)[..., ::2],
        lambda x: x[2:3].expand_as(x),
    ],
    ids=["channels_last", "batch_last", "sliced", "expanded"],
)
def test_any_strides_agree_with_the_cpu(layout):
    compare(*map(layout, pictures(2, 3, 4)), 1e-12, passes=1)


@pytest.mark.cuda
@pytest.mark.slow
@pytest.mark.usefixtures("no_races")
def test_channels_with_nan_of_their_own_agree_with_the_cpu():
    image, mask = pictures(3, 6, 7)
    mask = mask.repeat(1, 3, 1, 1)
    mask[1:3] = speckle(2, 3, 6, 7)
    compare(image.masked_fill(mask, torch.nan), None, 1e-10, passes=1)


@pytest.mark.cuda
@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-5), (torch.float64, 1e-12)])
def test_extreme_values_agree_with_the_cpu(dtype, tolerance):
    limits, image = torch.finfo(dtype), field(6, 2, 4, 5)
    image[0] *= limits.max
    image[1] *= limits.tiny * 1e4
    image[2] += 0.001 / limits.eps
    image[3, :, 0, 0] = limits.max
    image[4, 0] *= limits.max**0.2
    image[5] = 0
    compare(image.to(dtype), speckle(4, 5), tolerance)


@pytest.mark.slow
@interpreted
@pytest.mark.usefixtures("no_races")
def test_the_order_of_the_programs_changes_nothing(monkeypatch):
    image, mask = field(2, 3, 5), speckle(3, 5, share=0.7)
    call = partial(inpaint, image, mask, channel_axis=0, backend="triton", passes=1)
    expected, choose = call(), interpreter_builder.set_grid_idx

    def backwards(x, y, z):
        choose(interpreter_builder.grid_dim[0] - 1 - x, y, z)

    monkeypatch.setattr(launch, "BLOCK", 4)
    monkeypatch.setattr(interpreter_builder, "set_grid_idx", backwards)
    assert torch.equal(call(), expected)


def launches_of(monkeypatch, image, mask):
    """Nothing is run. The meta device has no values, so a wait for the host would raise."""
    found, inputs = [], FillInputs(image, mask, None, None)
    with monkeypatch.context() as patch:
        patch.setattr(launch, "launch", lambda *arguments: found.append(arguments))
        settings = FillSettings("joint", 2, (1.0, 1.0), None, "auto", True, "auto")
        fill.gpu_fill(inputs, settings, survey_of(inputs, 2))
    return found


@interpreted
def test_a_batch_of_billions_of_pixels_is_launched_unseen_and_addressed_in_64_bits(monkeypatch):
    """The last program of each kernel runs without touching memory, and must stay near the ends of
    its arrays."""
    planes = 2**33 // 64**2
    image = torch.empty(planes // 2, 2, 64, 64, device="meta")
    largest = {}
    for kernel, lanes, *arguments in launches_of(monkeypatch, image, image[:, :1] > 0):
        largest[kernel] = max(largest.get(kernel, (0,)), (lanes, arguments), key=lambda x: x[0])
    assert len(largest) == 13
    loaded, stored = watch_addresses(monkeypatch, access=False)
    for kernel, (lanes, arguments) in largest.items():
        last = (lanes - 1) // 16
        monkeypatch.setattr(interpreter_builder, "grid_idx", (last, 0, 0), raising=False)
        monkeypatch.setattr(interpreter_builder, "set_grid_idx", lambda *_: None)
        small = [torch.empty(1, dtype=x.dtype) if torch.is_tensor(x) else x for x in arguments]
        pairs = zip(small, arguments, strict=True)
        ends = np.array([x.data_ptr() + y.nbytes for x, y in pairs if torch.is_tensor(x)])
        with np.errstate(all="ignore"):
            kernel[(1,)](*small, lanes, BLOCK=16)
        before_ends = ends - np.concatenate(loaded + stored)[:, None]
        assert ((before_ends > 0) & (before_ends < 2**18)).any(1).all(), kernel.fn.__name__
        loaded.clear()
        stored.clear()


@pytest.mark.parametrize(("preset", "channels"), [("steered", 1), ("joint", 3)])
@pytest.mark.parametrize(("side", "most"), [(28, 300), (224, 500)])
def test_the_launches_are_few(preset, channels, side, most):
    launches, moved = counted_fill(preset, (1, channels, side, side), "triton")
    assert most / 2 < launches <= most and 500 < moved <= 2000


@pytest.mark.slow
@pytest.mark.parametrize("target", ["sm_80", "sm_90", "gfx942"])
def test_each_kernel_compiles_once_for_a_dtype_and_spills_nothing(target):
    environment = {name: x for name, x in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, ROOT / "tests/steady/triton_targets.py", target]
    compiled = json.loads(subprocess.check_output(command, env=environment))
    declared = {
        name
        for module in (pixels, smoother, steering, transfer)
        for name, x in vars(module).items()
        if hasattr(x, "arg_names") and x.arg_names[-1] == "BLOCK" and name != "locate"
    }
    names = [x["name"] for x in compiled]
    for name in declared:
        assert names.count(name) == (1 if name in ("thin", "blur") else 2), name
    # The first, tiny fill has compiled them all, as the self-test must.
    assert set(names[: len(declared)]) == declared
    for kernel in compiled:
        assert kernel["spilled_bytes"] == 0 and not kernel["lanes_cooperate"], kernel["name"]
        assert kernel["threads"] == 256
    assert not any("f32" in x["code"] for x in compiled[len(declared) :])


def test_the_gradient_is_the_cpu_kernels():
    def gradient(backend, device):
        image = field(2, 2).to(device).requires_grad_()
        result = inpaint(image, torch.eye(2) > 0, backend=backend, passes=1, tone="grey")
        return torch.autograd.grad(result.sum(), image)[0].cpu()

    assert torch.equal(gradient("triton", DEVICE), gradient("native", "cpu"))


@pytest.fixture
def cpu_as_gpu(monkeypatch):
    monkeypatch.setattr(route, "GPUS", ("cpu",))
    monkeypatch.setattr(gpu_loader, "_faults", {})
    monkeypatch.setattr(library, "_warned", set())


def chosen_backend(**options):
    return inpaint(field(2, 2), torch.eye(2) > 0, return_info=True, **options)[1].backend


@pytest.mark.slow
@interpreted
@pytest.mark.usefixtures("cpu_as_gpu")
def test_auto_takes_kernels_that_pass_the_self_test_for_what_they_can_do():
    with torch.inference_mode():
        assert chosen_backend(passes=1) == "triton"
    for options in ({"preset": "smooth"}, {"ignore": torch.zeros(2, 2)}, {"spatial_dims": 1}):
        assert chosen_backend(**options) == "native"


@interpreted
@pytest.mark.usefixtures("cpu_as_gpu")
@pytest.mark.parametrize(
    ("broken", "reason"),
    [(lambda inputs, *_: inputs.image, "disagrees"), (lambda *_: 1 / 0, "ZeroDivisionError")],
)
def test_kernels_that_fail_the_self_test_cost_one_warning(monkeypatch, broken, reason):
    monkeypatch.setattr(fill, "gpu_fill", broken)
    with pytest.warns(UserWarning, match=reason) as warned:
        assert chosen_backend() == chosen_backend() == "native"
    assert len(warned) == 1
    with pytest.raises(RuntimeError, match=reason):
        chosen_backend(backend="triton")


@pytest.mark.usefixtures("cpu_as_gpu")
def test_without_triton_auto_borrows_the_cpu_and_says_nothing(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    assert chosen_backend() == "native"
    with pytest.raises(RuntimeError, match="Triton is not installed"):
        chosen_backend(backend="triton")


def test_cpu_tensors_need_the_interpreter_and_other_presets_are_refused(monkeypatch):
    for options in ({"preset": "smooth"}, {"preset": "paper"}, {"tone": "labels"}):
        with pytest.raises(ValueError, match="runs only the presets"):
            chosen_backend(backend="triton", **options)
    monkeypatch.setattr(gpu_loader, "_faults", {})
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(RuntimeError, match="TRITON_INTERPRET=1"):
        chosen_backend(backend="triton")


@pytest.mark.slow
def test_the_cpu_never_loads_triton():
    code = "import sys, torch, torch_ch; torch_ch.inpaint(torch.eye(3), torch.eye(3))"
    subprocess.run(
        [sys.executable, "-c", f"{code}; assert 'triton' not in sys.modules"], check=True
    )


@pytest.mark.cuda
@needs_gpu
def test_a_cuda_graph_replays_with_another_mask():
    image, mask = field(4, 3, 70, 90).cuda(), speckle(70, 90).cuda()
    call = partial(inpaint, image, mask, channel_axis=1)
    with torch.cuda.stream(torch.cuda.Stream()):
        call()
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = call()
    mask.copy_(speckle(70, 90, share=0.9, seed=2))
    graph.replay()
    close(result.cpu(), inpaint(image.cpu(), mask.cpu(), channel_axis=1), 1e-10)
