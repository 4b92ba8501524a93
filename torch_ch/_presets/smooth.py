"""For terrain and other smooth fields. _steady/smooth.py runs it."""

from .._call import Info, Plan
from .._core.options import Options
from .._grain.plan import with_grain
from .._steady import plan as steady

OPTIONS, TONES = (*steady.OPTIONS, "grain"), ("auto", "grey")


class SmoothInfo(Info):
    preset = "smooth"


def plan(options: Options, spatial_dims: int) -> Plan:
    fill = steady.plan("smooth", options, spatial_dims, 1, (0, 0), SmoothInfo)
    return with_grain(fill, options, fill.settings)
