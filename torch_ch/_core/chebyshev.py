"""Chebyshev's iteration, which takes no sums over the image and so never ties holes together.

As a multigrid's smoother, see Adams, Brezina, Hu and Tuminaro, J. Comput. Phys. 188 (2003).
"""

from collections.abc import Iterator


def chebyshev(steps: int, lowest: float) -> Iterator[tuple[float, float]]:
    """Each step's momentum and gain, for a spectrum from `lowest` to 1."""
    centre, radius = (1 + lowest) / 2, (1 - lowest) / 2
    rho = radius / centre
    yield 0.0, 1 / centre
    for _ in range(steps - 1):
        rho, before = 1 / (2 * centre / radius - rho), rho
        yield rho * before, 2 * rho / radius
