"""The scheme on a phase field as it is given, for `evolve`."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from .._core.checks import extremes
from .arguments import Inputs, Settings, problem_of
from .checks import check_bounded
from .march import Marcher


def check(chunks: Iterable[Inputs], settings: Settings, batch: torch.Size) -> None:
    for chunk in chunks:
        for name, field in (("phi", chunk.image), ("target", chunk.target)):
            if field is None:
                continue
            if not all(map(math.isfinite, extremes(field))):
                raise ValueError(f"{name} has NaN or infinite values; replace them, or use inpaint")
            if settings.discretisation().bounded:
                check_bounded(name, field)


def run(chunk: Inputs, settings: Settings, marcher: Marcher, only_gradient: bool) -> Tensor:
    problem = problem_of(chunk, settings)
    phi = problem.start
    target, fidelity = (
        (phi.new_zeros(()) if x is None else x.to(phi.dtype)).expand(phi.shape)
        for x in (chunk.target, chunk.fidelity)
    )
    problem = problem._replace(target=target, fidelity=fidelity)
    return marcher(problem, only_gradient=only_gradient).to(chunk.image.dtype)
