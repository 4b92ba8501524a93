"""torch.ops.torch_ch.solve. Tensor code goes through a batch in chunks, to bound its memory."""

import contextlib
import functools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from .._core import registration
from .._core.checks import name_of
from .._core.errors import ConvergenceError
from .._core.torch_private import autograd_restored
from .._core.tracing import is_transformed
from .._native.host import on_host
from . import checks, fused
from .arguments import SCHEMA, Inputs, Settings, batch_shape, new_gradients, new_outputs
from .backends import choose_backend
from .cpu_backend import CpuBackend
from .march import Marcher
from .potentials import FromModule
from .presets import PRESETS
from .problem import Backend, Diverged
from .tensor_backend import TensorBackend


def forward(inputs: Inputs, settings: Settings) -> tuple[Tensor, Tensor, Tensor]:
    backend = choose_backend(settings.backend, inputs.image.device, settings.scheme)
    checks.check_operands(inputs, settings)
    if inputs.image.numel() == 0:
        return new_outputs(inputs, settings)
    if isinstance(backend, CpuBackend) and not inputs.image.is_cpu:
        return on_host(forward, inputs, settings)
    preset = PRESETS[settings.preset]
    if preset.compiled and isinstance(backend, CpuBackend) and fused.covers(inputs, settings):
        with _naming_failures(inputs, settings, 0):
            return fused.restore(backend.library, preset.compiled(settings), inputs, settings)
    outputs = new_outputs(inputs, settings)
    chunks = _Chunks(inputs, settings, _chunk_cells(backend))
    result, report, history = map(chunks.flattened, outputs)
    # Autograd follows only a call that goes round the operator.
    with torch.set_grad_enabled(
        torch.is_grad_enabled() and not isinstance(settings.potential, str)
    ):
        values = (Inputs._make(x if x is None else x.detach() for x in own) for _, own in chunks)
        preset.check(values, settings, batch_shape(inputs.image, settings))
        for rows, chunk in chunks:
            marcher = Marcher(backend, settings.stop_tolerance, settings.history)
            with _naming_failures(inputs, settings, rows.start):
                result[rows] = preset.run(chunk, settings, marcher, False)
            if marcher.report is not None:
                report[rows, :2] = marcher.report
            taken = report.new_tensor(settings.steps) if marcher.steps is None else marcher.steps
            report[rows, 2:] = taken
            if marcher.history is not None:
                history[rows] = marcher.history
    return outputs


def solve_with_module(
    inputs: Inputs, settings: Settings, module: nn.Module
) -> tuple[Tensor, Tensor, Tensor]:
    """An operator cannot take a module, so this runs its `forward` as plain Python."""
    if torch.compiler.is_dynamo_compiling():
        return torch.compiler.disable(solve_with_module)(inputs, settings, module)
    if inputs.image.is_meta:
        return new_outputs(inputs, settings)
    if is_transformed():
        raise NotImplementedError(
            "a potential that is a module cannot be exported, traced or run under torch.func; "
            "call it directly, or use a built-in potential"
        )
    return forward(inputs, settings._replace(potential=FromModule(module, inputs.epsilon)))


def backward(
    inputs: Inputs, settings: Settings, grad: Tensor, needs: Sequence[bool]
) -> list[Tensor]:
    """Autograd takes the few tensor operations around the solver, whose adjoint is implicit."""
    checks.check_operands(inputs, settings)
    grads = new_gradients(inputs, settings, grad, needs)
    if inputs.image.numel() == 0:
        return grads
    backend = choose_backend(settings.backend, inputs.image.device, settings.scheme)
    if isinstance(backend, CpuBackend) and not inputs.image.is_cpu:
        return on_host(backward, inputs, settings, grad, needs)
    chunks = _Chunks(inputs, settings, _chunk_cells(backend))
    for rows, chunk in chunks:
        with autograd_restored(), _naming_failures(inputs, settings, rows.start):
            leaves = {
                name: getattr(chunk, name).detach().requires_grad_()
                for name, need in zip(Inputs._fields, needs, strict=True)
                if need
            }
            chunk = Inputs._make(x if x is None else x.detach() for x in chunk)._replace(**leaves)
            marcher = Marcher(backend, settings.stop_tolerance)
            result = PRESETS[settings.preset].run(chunk, settings, marcher, True)
            if not result.requires_grad:
                continue
            parts = torch.autograd.grad(
                result, [*leaves.values()], chunks.take(grad, rows), materialize_grads=True
            )
        for total, part in zip(grads, parts, strict=True):
            chunks.flattened(total)[rows] = part
    return grads


def _chunk_cells(backend: Backend) -> int:
    if isinstance(backend, CpuBackend):
        return max(1 << 18, torch.get_num_threads() << 15)
    return 1 << 18 if isinstance(backend, TensorBackend) else 1 << 24


class _Chunks:
    """Yields (rows, inputs) with the batch axes flattened into one, copying only those rows."""

    def __init__(self, inputs: Inputs, settings: Settings, cells: int) -> None:
        self._inputs = inputs
        self._batch = batch_shape(inputs.image, settings)
        self._count = self._batch.numel()
        size = max(1, cells * self._count // inputs.image.numel())
        self._size = size - size % 16 if size > 16 else size  # whole vectors

    def __iter__(self) -> Iterator[tuple[slice, Inputs]]:
        yield self._first
        yield from map(self._chunk, range(self._size, self._count, self._size))

    def flattened(self, x: Tensor) -> Tensor:
        return x.view(self._count, *x.shape[len(self._batch) :])

    def take(self, x: Tensor, rows: slice) -> Tensor:
        rest = x.shape[len(self._batch) :]
        if self._count == 1:
            return x.reshape(1, *rest)
        x = x.expand(*self._batch, *rest)
        try:
            return self.flattened(x)[rows]
        except RuntimeError:  # the strides allow no view
            index = torch.arange(rows.start, rows.stop, device=x.device)
            return x[torch.unravel_index(index, self._batch)]

    @functools.cached_property
    def _first(self) -> tuple[slice, Inputs]:
        return self._chunk(0)

    def _chunk(self, start: int) -> tuple[slice, Inputs]:
        rows = slice(start, min(start + self._size, self._count))
        return rows, Inputs._make(x if x is None else self.take(x, rows) for x in self._inputs)


@contextlib.contextmanager
def _naming_failures(inputs: Inputs, settings: Settings, first: int) -> Iterator[None]:
    try:
        yield
    except Diverged as failure:
        image = name_of(first + failure.image, batch_shape(inputs.image, settings))
        raise ConvergenceError(
            f"Newton's method did not reach tolerance={settings.tolerance:g} on "
            f"{image}. Lower dt, scale the values to about "
            f"[-1, 1], use float64, or raise max_iterations (now {settings.max_iterations})."
        ) from None


solve = registration.differentiable(
    "solve",
    SCHEMA,
    "(Tensor, Tensor, Tensor)",
    (Inputs, Settings),
    forward=forward,
    new_outputs=new_outputs,
    backward=backward,
    new_gradients=new_gradients,
)
