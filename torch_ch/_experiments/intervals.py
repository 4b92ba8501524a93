"""95 % intervals over the test images. They leave out the variation between trainings."""

import math

_Z = 1.959964


def wilson(correct: int, total: int) -> tuple[float, float]:
    """The Wilson score interval of an accuracy."""
    middle = (correct + _Z**2 / 2) / (total + _Z**2)
    half = _Z * math.sqrt(correct * (total - correct) / total + _Z**2 / 4) / (total + _Z**2)
    return max(0.0, middle - half), min(1.0, middle + half)


def improvement(before: int, after: int, both: int) -> tuple[float, float, float] | None:
    """after / before - 1 and its interval, from counts of right answers on the same images."""
    if not before or not after:
        return None
    ratio = after / before
    spread = math.exp(_Z * math.sqrt((before + after - 2 * both) / (before * after)))
    return ratio - 1, ratio / spread - 1, ratio * spread - 1
