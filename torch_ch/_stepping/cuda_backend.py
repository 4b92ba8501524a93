"""The "native" backend on NVIDIA GPUs. It has not run on one, so it checks itself on first use."""

import contextlib
import ctypes
import functools
from ctypes import c_int32, c_int64, c_void_p

import torch
from torch import Tensor

from .._core.torch_private import autograd_restored
from .._native.calls import attach
from .._native.library import bundled_library
from . import abi
from .checkpoints import Segment, segments_in_reverse
from .cpu_backend import zero_gradients
from .potentials import DoubleWell
from .problem import Discretisation, Gradients, Problem, Solution
from .tensor_backend import TensorBackend

_SHARED_BYTES = 48 * 1024  # what every device gives a block without being asked
_TAPE_BYTES = 256 << 20
_SCRATCH_SLOTS = 5
_ARRAYS = ("stream", "steps", "change", "scratch", "tape", "line_report", "line_gradient")


class _ChWorkspace(ctypes.Structure):
    _fields_ = (
        ("device", c_int32),
        ("shared_bytes", c_int32),
        ("lines", c_int64),
        *((name, c_void_p) for name in _ARRAYS),
    )


class CudaBackend:
    def __init__(self, library: ctypes.CDLL, shared_bytes: int = _SHARED_BYTES) -> None:
        library.ch_cuda_error.restype = ctypes.c_char_p
        self._library, self._shared_bytes = library, shared_bytes

    def forward(self, problem: Problem) -> Solution:
        return self._advance(problem.with_fidelity(), None)

    def backward(self, problem: Problem, grad: Tensor, needs: tuple[bool, ...]) -> Gradients:
        pinned, problem = problem.movable is not None, problem.with_fidelity()
        grads = zero_gradients(problem, (True, needs[1] or pinned, *needs[2:]))
        grad_start, grad_target, grad_fidelity, _, _ = grads.values()
        assert grad_start is not None
        grad_start.copy_(grad)
        start, dims = problem.start, problem.start.ndim - 1
        by_line = start.new_zeros(len(start), _most_lines(start), len(problem.steps), 2)

        def advance(phi: Tensor, steps: Segment) -> Tensor:
            return self._advance(problem._replace(start=phi, steps=steps), None).phi

        affordable = _TAPE_BYTES // (dims * start.numel() * start.element_size())
        for phi, steps in segments_in_reverse(start, problem.steps, advance, affordable):
            segment = problem._replace(start=phi, steps=steps)
            tape = start.new_empty(sum(steps), dims, *start.shape)
            description = abi.describe(segment, result=self._advance(segment, tape).phi, **grads)
            self._launch("ch_cuda_reverse", segment, description, tape=tape, line_gradient=by_line)
        if pinned and grad_target is not None:
            grad_start += grad_target
        in_logs = by_line.sum(1)
        by_stage = in_logs[..., 0] / problem.epsilon, in_logs[..., 1] / problem.dt
        return [grad_start, grad_target, grad_fidelity, *by_stage]

    def _advance(self, problem: Problem, tape: Tensor | None) -> Solution:
        phi = problem.start.clone(memory_format=torch.contiguous_format)
        by_line = phi.new_zeros(len(phi), _most_lines(phi), 2)
        description = abi.describe(problem, result=phi)
        self._launch("ch_cuda_forward", problem, description, tape=tape, line_report=by_line)
        return Solution(phi, by_line.amax(1))

    def _launch(
        self, name: str, problem: Problem, description: abi.ChProblem, **arrays: Tensor | None
    ) -> None:
        # The workspace may be freed at once: torch reuses memory in the order of its stream.
        start = problem.start
        workspace = _ChWorkspace(start.device.index or 0, self._shared_bytes, _most_lines(start))
        attach(
            workspace,
            steps=torch.tensor(problem.steps, device=start.device),
            change=start.new_zeros(start.ndim - 1, *start.shape),
            scratch=start.new_empty(start.numel(), _SCRATCH_SLOTS),
            **arrays,
        )
        with contextlib.ExitStack() as stack:
            if start.is_cuda:
                stack.enter_context(torch.cuda.device(start.device))
                workspace.stream = torch.cuda.current_stream().cuda_stream
            status = getattr(self._library, name)(
                ctypes.byref(description), ctypes.byref(workspace)
            )
        if status:
            reason = self._library.ch_cuda_error(status).decode()
            raise RuntimeError(f"a CUDA launch failed ({reason}); try backend='torch'")


def _most_lines(field: Tensor) -> int:
    return field.shape[1:].numel() // min(field.shape[1:])


def checked_cuda_backend(device: torch.device) -> CudaBackend:
    """Raises OSError, with the reason, if the library is missing or wrong on this device."""
    library = bundled_library("cuda")
    fault = _self_test(library, device)
    if fault:
        raise OSError(fault)
    return CudaBackend(library)


@functools.cache
@autograd_restored()
def _self_test(library: ctypes.CDLL, device: torch.device) -> str | None:
    """Runs both kernels, forwards and in reverse, on a tiny problem."""
    field = torch.arange(70, dtype=torch.float32, device="cpu").sin().view(2, 5, 7)
    discretisation = Discretisation((1.0, 1.0), "red_black", "constant", DoubleWell(), 1e-5, 24)
    epsilon, dt = field.new_ones(2, 1), field.new_full((2, 1), 0.1)
    tensors = [x.to(device) for x in (field, -field, field.abs(), epsilon, dt)]
    problem = Problem._make([*tensors, None, (2,), discretisation])

    def results(backend: CudaBackend | TensorBackend) -> list[Tensor | None]:
        return [backend.forward(problem).phi, *backend.backward(problem, tensors[0], (True,) * 5)]

    expected = results(TensorBackend())
    try:
        for shared_bytes in (_SHARED_BYTES, 0):
            for ours, theirs in zip(
                results(CudaBackend(library, shared_bytes)), expected, strict=True
            ):
                if ours is None or theirs is None or not ours.allclose(theirs, 1e-3, 1e-3):
                    return f"it disagrees with the torch backend on {device}"
    except RuntimeError as error:
        return f"its self-test failed on {device}: {error}"
    return None
