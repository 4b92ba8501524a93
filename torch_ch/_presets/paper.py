"""The paper's filter, exactly: from grey, on the double well, and returned as it stands."""

from torch import Tensor

from .._call import Info
from .._core.checks import check_damaged_images
from .._core.options import Options
from .._core.pixels import in_dtype_of
from .._stepping import plan as stepping
from .._stepping.arguments import Inputs, Settings
from .._stepping.fused import ChRestore
from .._stepping.march import Marcher
from .._stepping.phase import Phase, Treatment
from .._stepping.recipes import RECIPES, Recipe

OPTIONS, TONES = stepping.OPTIONS, ("auto",)
DEFAULTS = {
    "epsilon": (1.5, 0.5),
    "dt": 0.1,
    "steps": (12, 48),
    "fidelity": 1000.0,
    "value_range": (-1.0, 1.0),
}
_BOTH_WELLS = Treatment()


class PaperInfo(Info):
    preset = "paper"


def plan(options: Options, spatial_dims: int) -> stepping.Stepping:
    # The unsplit scheme's error estimate has less slack.
    tolerance = 1e-5 if options.get("scheme") == "unsplit" else 1e-4
    options = {**DEFAULTS, **options}
    return stepping.plan("paper", options, [1.0] * spatial_dims, tolerance, PaperInfo)


def _run(chunk: Inputs, settings: Settings, marcher: Marcher, only_gradient: bool) -> Tensor:
    phase = Phase(chunk, settings)
    problem = phase.finest(phase.data(_BOTH_WELLS), phase.guess(_BOTH_WELLS))
    phi = marcher(problem, only_gradient=only_gradient)
    return in_dtype_of(chunk.image, phase.to_value(phi, _BOTH_WELLS))


def _compiled(settings: Settings) -> ChRestore:
    return ChRestore(treatments=(tuple(_BOTH_WELLS),) * 3)


RECIPES["paper"] = Recipe(check_damaged_images, _run, _compiled)
