"""The steered fill, refined by similar patches. _textured/ runs the refinement."""

from .._call import Info, Plan
from .._core import options as _options
from .._core.options import Options, restated
from .._grain.plan import with_grain
from .._textured.arguments import TextureSettings
from .._textured.constants import PASSES
from .._textured.plan import Textured
from . import steered

OPTIONS, TONES = steered.OPTIONS, ("auto", "binary", "grey")


class TexturedInfo(Info):
    preset = "textured"


def plan(options: Options, spatial_dims: int) -> Plan:
    if spatial_dims != 2:
        raise ValueError(
            "preset='textured' needs two spatial axes; use preset='steered' for signals and volumes"
        )
    rounds = _options.count("passes", options.get("passes", PASSES), 1, steered.MOST_PASSES)
    start = steered.steady_plan({**options, "passes": steered.PASSES}, 2, TexturedInfo)
    settings = start.settings
    if settings.tone == "binary":  # two tones have no texture to restore
        return with_grain(start, options, settings)
    textured = Textured(start, restated(TextureSettings, settings, passes=rounds))
    return with_grain(textured, options, settings, rounds)
