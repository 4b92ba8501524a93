"""The default layer among PyTorch's devices, exporters and transforms."""

import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import ROOT, close, compiled_anew, field, speckle
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode
from torchvision import tv_tensors
from torchvision.transforms import v2

from benchmarks import devices as device_benchmark
from torch_ch import CHInpaint, damage, inpaint
from torch_ch._native import route
from torch_ch._native.host import on_host
from torch_ch._steady.arguments import FillInputs
from torch_ch._stepping import backends
from torch_ch._stepping.cpu_backend import CpuBackend


@pytest.mark.slow
def test_on_a_pretend_device():
    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch has no devices that are written in Python")
    command = [sys.executable, "-m", "pytest", "--tb=short", "tests/core/on_pretend_device.py"]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.mark.parametrize("device", ["mps", "xpu"])
def test_a_device_without_a_kernel_borrows_the_cpus(device):
    device = torch.device(device)
    assert isinstance(backends.choose_backend("auto", device, "red_black"), CpuBackend)
    assert route.choose_route("auto", device).borrows


def test_a_captured_graph_cannot_borrow_the_cpu(monkeypatch):
    monkeypatch.setattr(route, "is_being_captured", lambda device: True)
    assert route.choose_route("auto", torch.device("cuda")) == route.Route("torch")


def test_the_command_for_devices_compares_results(monkeypatch):
    monkeypatch.setattr(device_benchmark, "_CASES", [("steered", (2, 1, 5, 6))])
    auto, tensor_code, copied = device_benchmark.check().rows[:3]
    assert all(float(error) < 1e-3 for error in (*auto[3:], *tensor_code[3:], copied[3]))
    assert float(tensor_code[3]) > 0


def test_borrowing_copies_there_and_back():
    class Elsewhere(torch.Tensor):
        device = torch.device("meta")

        def to(self, device):
            return self.as_subclass(torch.Tensor) + 1

    seen = []
    inputs = FillInputs(torch.zeros(2).as_subclass(Elsewhere), None, None, None)
    results = on_host(lambda given, x: seen.append((given.image, x)) or [given.image], inputs, 5)
    assert seen[0][0].tolist() == [1, 1] and seen[0][1] == 5 and results[0].is_meta


def test_the_tensor_code_looks_at_no_value_after_its_check():
    """Meta tensors have none, so a wait for the host would raise."""
    own = []

    class Record(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            own.extend([operator] * (operator.namespace == "torch_ch"))
            return operator(*args, **(kwargs or {}))

    image = torch.empty(2, 3, 9, 8, device="meta")
    with Record():
        assert inpaint(image, backend="torch").shape == image.shape
    assert own == [torch.ops.torch_ch.checked_damage.default]
    for waiting in (own[0], torch.ops.torch_ch.solve.default, torch.ops.torch_ch.fill.default):
        assert torch.Tag.cudagraph_unsafe in waiting.tags


@pytest.mark.slow
def test_the_tensor_code_compiles_to_one_graph_that_still_checks():
    graphs = []

    def keep(graph, inputs):
        graphs.append(graph)
        return graph

    layer = CHInpaint(speckle(3, 4), backend="torch", passes=1)
    compiled, image = compiled_anew(layer, fullgraph=True, backend=keep), field(2, 3, 4)
    close(compiled(image), inpaint(image, speckle(3, 4), passes=1), 1e-12)
    assert len(graphs) == 1 and "torch_ch.fill" not in graphs[0].code
    with pytest.raises(ValueError, match="infinite"):
        compiled(image / 0)


@pytest.mark.slow
def test_onnx_gives_the_same_output(tmp_path):
    layer = torch.nn.Sequential(torch.nn.PReLU(), CHInpaint()).eval()  # its input has a gradient
    path = tmp_path / "layer.onnx"
    images = field(3, 1, 3, 4, dtype=torch.float32).masked_fill(speckle(3, 1, 3, 4), torch.nan)
    images[1, 0, :2, 2:], images[2] = torch.nan, images[2].sign() + 0 * images[2]
    batch = ({0: torch.export.Dim.DYNAMIC},)
    torch.onnx.export(layer, (images[:2],), path, dynamic_shapes=batch)
    session = onnxruntime.InferenceSession(path)
    (result,) = session.run(None, {session.get_inputs()[0].name: images.numpy()})
    close(result, layer(images), 1e-4)


@pytest.mark.slow
def test_onnx_takes_colour_and_linear_light_and_says_that_it_cannot_lend(tmp_path):
    layer, path = CHInpaint(channel_axis=1, tone="log", passes=1).eval(), tmp_path / "layer.onnx"
    images = (3 * field(2, 3, 3, 4)).exp().float().masked_fill(speckle(2, 1, 3, 4), torch.nan)
    with pytest.warns(UserWarning, match="lend each other no detail"):
        torch.onnx.export(layer, (images,), path)
    session = onnxruntime.InferenceSession(path)
    (result,) = session.run(None, {session.get_inputs()[0].name: images.numpy()})
    close(result, layer(images), 0, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.uint16, torch.int16])
def test_onnx_takes_16_bit_integers(dtype):
    layer, image = CHInpaint(torch.eye(2) > 0, passes=1).eval(), torch.tensor([[9, 30_000], [7, 9]])
    program = torch.onnx.export(layer, (image.to(dtype),))
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    (result,) = session.run(None, {session.get_inputs()[0].name: image.to(dtype).numpy()})
    assert result.dtype == image.to(dtype).numpy().dtype
    close(result * 1.0, layer(image.double()), 0.51)


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_channels_last_and_the_image_type_are_kept(preset):
    images, layer = field(2, 3, 6, 7).float(), CHInpaint(speckle(6, 7), preset=preset)
    result = layer(images.contiguous(memory_format=torch.channels_last))
    assert result.is_contiguous(memory_format=torch.channels_last)
    assert torch.equal(result, layer(images)) and layer(images).is_contiguous()
    assert type(layer(tv_tensors.Image(images))) is tv_tensors.Image


def test_targets_pass_through_a_pipeline():
    image, target = tv_tensors.Image(torch.full((3, 9, 9), 0.5)), tv_tensors.Mask(speckle(9, 9))
    pipeline = v2.Compose([damage.RandomDamage(damage.random_rows, 3), damage.Inpaint()])
    restored, rest = pipeline(image, {"mask": target, "label": 3})
    assert type(restored) is tv_tensors.Image and (restored == 0.5).all()
    assert rest["mask"] is target and rest["label"] == 3
    with pytest.warns(UserWarning, match=r"damage\.Inpaint"):
        v2.Compose([CHInpaint()])(image, target)


@pytest.mark.parametrize(
    "transform", [damage.RandomDamage(damage.random_rows, 3), damage.Inpaint()]
)
def test_a_numpy_image_is_refused_and_a_numpy_target_is_not(transform):
    array = np.ones((9, 9, 3), np.float32)
    with pytest.raises(TypeError, match="ToImage"):
        transform(array)
    assert transform(torch.ones(3, 9, 9), array)[1] is array
