"""The CUDA kernels' source on the host, and on a GPU where there is one."""

import os
import shlex
import subprocess

import pytest
import torch
from helpers import ROOT, close, field, speckle

from torch_ch import evolve, inpaint
from torch_ch._native import library
from torch_ch._stepping import backends, cuda_backend, operator
from torch_ch._stepping.cpu_backend import CpuBackend
from torch_ch._stepping.cuda_backend import CudaBackend

pytestmark = [pytest.mark.xdist_group("cuda"), pytest.mark.slow]  # the shim must be compiled
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
MODELS = [{}, {"mobility": "degenerate"}, {"potential": "logarithmic"}]


@pytest.fixture(scope="module")
def shim(tmp_path_factory):
    path = tmp_path_factory.mktemp("shim") / "shim.so"
    flags = ["-std=c++20", "-O1", "-fPIC", "-shared", "-pthread", "-x", "c++", "-include"]
    sources = [ROOT / "tests/native/cuda_shim.h", ROOT / "csrc/cuda/solve.cu"]
    subprocess.run(
        [*shlex.split(os.environ.get("CXX", "c++")), *flags, *sources, "-o", path], check=True
    )
    return library.open_library(path)


def results(shape, dtype, device, **options):
    values = (
        0.8 * field(*shape),
        0.8 * field(*shape, seed=1),
        2 + field(*shape, seed=2),
        torch.tensor([1.1, 0.7]),
        torch.tensor([0.1, 0.05]),
    )
    inputs = [x.to(device, dtype).requires_grad_() for x in values]
    named = dict(zip(("phi", "target", "fidelity", "epsilon", "dt"), inputs, strict=True))
    result = evolve(**named, steps=(2, 1), spatial_dims=len(shape) - 1, **options)
    mask = speckle(*shape, share=0.7).to(device)
    filled = inpaint(
        inputs[0], mask, steps=1, spatial_dims=len(shape) - 1, backend=options["backend"]
    )
    grads = torch.autograd.grad((result + filled).square().sum(), inputs)
    return [x.detach().cpu() for x in (result, filled, *grads)]


@pytest.mark.parametrize("shared_bytes", [48 * 1024, 0], ids=["resident", "launch_per_colour"])
@pytest.mark.parametrize(
    ("shape", "dtype", "model"),
    [
        ((2, 9), torch.float64, {}),
        ((2, 1, 4), torch.float64, {}),
        ((1, 3, 290), torch.float64, {}),
        ((2, 3, 5, 4), torch.float64, {}),
        ((3, 7, 6), torch.float32, {}),
        *(((2, 5, 6), torch.float64, model) for model in MODELS[1:]),
    ],
)
def test_kernels_on_the_host_match_the_torch_backend(
    shim, monkeypatch, shared_bytes, shape, dtype, model
):
    expected = results(shape, dtype, "cpu", backend="torch", **model)
    monkeypatch.setattr(operator, "choose_backend", lambda *_: CudaBackend(shim, shared_bytes))
    monkeypatch.setattr(cuda_backend, "_TAPE_BYTES", 0 if shape[0] == 2 else 1 << 20)
    tolerance = 1e-8 if dtype == torch.float64 else 1e-3
    for ours, theirs in zip(
        results(shape, dtype, "cpu", backend="native", **model), expected, strict=True
    ):
        close(ours, theirs, tolerance, tolerance)


def test_a_failed_launch_raises(shim, monkeypatch):
    monkeypatch.setattr(operator, "choose_backend", lambda *_: CudaBackend(shim, 1 << 30))
    with pytest.raises(RuntimeError, match="invalid configuration"):
        evolve(field(100, 100), epsilon=1.0, dt=0.1)


def test_the_self_test_passes_right_kernels_and_falls_back_from_wrong_ones(shim, monkeypatch):
    self_test, cpu = cuda_backend._self_test.__wrapped__, torch.device("cpu")
    with torch.inference_mode():
        assert self_test(shim, cpu) is None
    monkeypatch.setattr(CudaBackend, "_launch", lambda *args, **kwargs: None)
    monkeypatch.setattr(cuda_backend, "_self_test", lambda *_: self_test(shim, cpu))
    monkeypatch.setattr(cuda_backend, "bundled_library", lambda _: shim)
    monkeypatch.setattr(library, "_warned", set())
    with pytest.warns(UserWarning, match="disagrees"):
        chosen = backends.choose_backend("auto", torch.device("cuda"), "red_black")
    assert isinstance(chosen, CpuBackend)


@pytest.mark.cuda
@needs_gpu
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("shape", [(33, 28, 28), (2, 150, 170), (2, 9, 10, 11)])
def test_on_a_gpu_and_a_side_stream(backend, shape, model):
    with torch.cuda.stream(torch.cuda.Stream()):
        found = results(shape, torch.float64, "cuda", backend=backend, **model)
    torch.testing.assert_close(
        found, results(shape, torch.float64, "cpu", backend="native", **model)
    )
