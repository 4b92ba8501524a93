"""The paper's scheme from coarse to fine. _stepping/multiscale.py runs it."""

from .._call import Info
from .._core.options import Options
from .._stepping import plan as stepping

OPTIONS, TONES = stepping.OPTIONS, ("auto", "binary", "grey")
DEFAULTS = {"epsilon": (4.0, 1.4), "dt": 0.03, "steps": (8, 4)}
_TOLERANCE = 1e-5  # the way back from one well magnifies errors


class MultiscaleInfo(Info):
    preset = "multiscale"


def plan(options: Options, spatial_dims: int) -> stepping.Stepping:
    if options.get("potential") == "logarithmic":
        raise ValueError(
            "potential='logarithmic' needs preset='paper'; preset='multiscale' takes the field "
            "beyond 1, where that potential has no value"
        )
    checks = "fidelity" in options and "learnable" not in options
    options = {**DEFAULTS, **options}
    return stepping.plan(
        "multiscale",
        options,
        [1.0] * spatial_dims,
        _TOLERANCE,
        MultiscaleInfo,
        checks_fidelity=checks,
    )
