"""The paper's filter, exactly: from grey, and returned as it stands."""

from torch import Tensor

from .._core.pixels import in_dtype_of
from .arguments import Inputs, Settings
from .checks import check_within_range
from .fused import ChRestore
from .march import Marcher
from .phase import Phase, WellMapping

_BOTH_WELLS = WellMapping()


def run(chunk: Inputs, settings: Settings, marcher: Marcher, only_gradient: bool) -> Tensor:
    phase = Phase(chunk, settings)
    problem = phase.finest(phase.data(_BOTH_WELLS), phase.guess(_BOTH_WELLS))
    if problem.discretisation.bounded:
        check_within_range(problem.start.detach())
    phi = marcher(problem, only_gradient=only_gradient)
    return in_dtype_of(chunk.image, phase.to_value(phi, _BOTH_WELLS))


def compiled(settings: Settings) -> ChRestore:
    return ChRestore(mappings=(tuple(_BOTH_WELLS),) * 3)
