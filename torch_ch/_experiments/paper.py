"""The figures printed in Carrillo, Kalliadasis, Liang and Perez, "Enhancement of damaged-image
prediction through Cahn-Hilliard image inpainting"."""

from typing import NamedTuple


class Case(NamedTuple):
    damage: str
    label: str
    without_filter: float
    with_filter: float

    @property
    def fidelity(self) -> float:
        return 9000.0 if self.damage.startswith("pixels") else 1000.0


CLEAN_ACCURACY = 0.9747
_FIXED = {"A": (0.84, 0.96), "B": (0.71, 0.93), "C": (0.64, 0.82), "D": (0.90, 0.96)}
_ROWS = zip(
    range(6, 27, 2),
    (0.89, 0.82, 0.73, 0.66, 0.60, 0.55, 0.47, 0.40, 0.39, 0.33, 0.20),
    (0.96, 0.93, 0.91, 0.87, 0.87, 0.81, 0.68, 0.48, 0.45, 0.26, 0.12),
    strict=True,
)
_PIXELS = zip(
    (30, 40, 50, 60, 70, 80, 90, 92, 94, 96),
    (0.93, 0.96, 0.91, 0.80, 0.75, 0.55, 0.39, 0.32, 0.33, 0.20),
    (0.93, 0.96, 0.95, 0.94, 0.93, 0.80, 0.46, 0.37, 0.34, 0.23),
    strict=True,
)
TABLES = {
    "Fixed stripes": [Case(name, name, *figures) for name, figures in _FIXED.items()],
    "Random rows": [Case(f"rows:{n}", str(n), *figures) for n, *figures in _ROWS],
    "Random pixels": [Case(f"pixels:{n / 100}", f"{n} %", *figures) for n, *figures in _PIXELS],
}
CASES = [case for table in TABLES.values() for case in table]
LINE_CASES = [*TABLES["Fixed stripes"], *TABLES["Random rows"]]

CROSSLINE = {1: (489.8, 61.2), 10: (489.7, 60.8), 100: (484.8, 60.8), 1000: (481.5, 60.7)}
"""By fidelity: the stopping time, and the L1 distance between the final and the initial state."""
