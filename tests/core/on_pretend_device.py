"""The package on a device that is not the CPU. test_toolchain.py runs this file."""

import numpy as np
import pytest
import torch
from helpers import close, compiled_anew, field, speckle
from pretend_device import DEVICE, state

from torch_ch import CHInpaint, damage, evolve, inpaint

IMAGE, MASK = field(2, 3, 9, 10).float(), speckle(9, 10)
CALLS = [
    *({"preset": name} for name in ("steered", "joint", "smooth", "textured", "paper")),
    {"grain": 1.0},
    {"ignore": np.eye(9, 10)},
    {"initial_guess": np.zeros((9, 10))},
    {"backend": "torch", "passes": 1},
    {"backend": "torch", "preset": "paper", "steps": 1},
]


@pytest.fixture(autouse=True)
def _without_float64(monkeypatch):
    monkeypatch.setattr(state, "has_float64", False)


def test_the_device_refuses_what_a_gpu_refuses():
    with pytest.raises(RuntimeError, match="two devices"):
        IMAGE.to(DEVICE) + IMAGE
    with pytest.raises(TypeError, match="no float64"):
        IMAGE.to(DEVICE).double()


@pytest.mark.parametrize("options", CALLS, ids=str)
def test_results_and_gradients_are_the_cpus(options):
    def results(device):
        image = IMAGE.clone().to(device).requires_grad_()
        result = inpaint(image, MASK.double().numpy(), channel_axis=1, **options)
        return result.detach(), *torch.autograd.grad(result.square().sum(), image)

    for found, expected in zip(results(DEVICE), results("cpu"), strict=True):
        assert found.device == DEVICE
        close(found.cpu(), expected, 1e-4)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int32, torch.int64])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: inpaint(x, MASK),
        lambda x: inpaint(x // 40, MASK, tone="labels"),
        lambda x: inpaint(x, MASK, backend="torch", passes=1),
        lambda x: damage.detect(x, "pixels"),
        lambda x: damage.narrow(x // 150, 3),
    ],
)
def test_integers_of_every_width_come_back_on_the_device(function, dtype):
    image = (100 + 100 * IMAGE).to(dtype)
    found = function(image.to(DEVICE))
    assert found.device == DEVICE
    close(found.cpu(), function(image), 1 if found.dtype == dtype else 0)


def test_time_stepping_takes_numpy_maps():
    options = {"epsilon": 1.0, "dt": 0.1, "fidelity": np.ones((9, 10)), "target": np.eye(9, 10)}
    close(evolve(IMAGE.to(DEVICE), **options).cpu(), evolve(IMAGE, **options), 1e-5)


def test_info_says_that_the_cpus_kernel_ran_and_others_are_refused():
    image = IMAGE.to(DEVICE)
    assert inpaint(image, MASK, return_info=True)[1].backend == "native"
    for backend, error in (("native", ValueError), ("triton", RuntimeError)):
        with pytest.raises(error, match="pretend"):
            inpaint(image, MASK, backend=backend)


def test_the_random_state_is_left_alone():
    """A CUDA graph cannot read it."""
    reads = state.random_state_reads
    inpaint(IMAGE.to(DEVICE).requires_grad_(), MASK, backend="torch", passes=1).sum().backward()
    assert state.random_state_reads == reads


def test_grain_has_the_strides_that_it_promises_to_the_compiler():
    image = IMAGE.contiguous(memory_format=torch.channels_last)
    settings = None, 1.0, 0, "steered", 2, [1.0, 1.0], None, "auto", True, "auto"
    found, promised = (
        torch.ops.torch_ch.grain(image.to(device), MASK[None, None].to(device), *settings).stride()
        for device in (DEVICE, "meta")
    )
    assert found == promised


def test_a_loaded_mask_goes_where_the_layer_was_moved():
    layer = CHInpaint().to(DEVICE)
    layer.load_state_dict(CHInpaint(MASK).state_dict())
    assert layer.mask.device == DEVICE and torch.equal(layer.mask.cpu(), MASK)


def test_the_compiled_layer_is_a_few_nodes_for_all_sizes():
    graphs, layer = [], CHInpaint(channel_axis=1)
    compiled = compiled_anew(layer, fullgraph=True, backend=lambda x, _: graphs.append(x) or x)
    for side in (16, 17, 18, 19):
        image, mask = field(2, 3, side, side).float(), speckle(side, side)
        assert torch.equal(compiled(image.to(DEVICE), mask.to(DEVICE)).cpu(), layer(image, mask))
    assert len(graphs) <= 2
    for graph in graphs:
        assert "torch_ch.fill" in graph.code and len(graph.graph.nodes) <= 15
