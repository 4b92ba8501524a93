"""Cahn-Hilliard image inpainting as a PyTorch operator."""

from . import damage
from ._core.errors import ConvergenceError
from ._evolve import evolve, free_energy
from ._inpaint import inpaint
from ._mlp import MLP
from ._module import CHInpaint

__all__ = ["MLP", "CHInpaint", "ConvergenceError", "damage", "evolve", "free_energy", "inpaint"]
