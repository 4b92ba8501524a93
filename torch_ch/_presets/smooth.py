"""For terrain and other smooth fields. _steady/smooth.py runs it."""

from .._call import Info
from .._core.options import Options
from .._steady import plan as steady

OPTIONS, TONES = steady.OPTIONS, ("auto", "grey")


class SmoothInfo(Info):
    preset = "smooth"


def plan(options: Options, spatial_dims: int) -> steady.Steady:
    return steady.plan("smooth", options, spatial_dims, 1, (0, 0), SmoothInfo)
