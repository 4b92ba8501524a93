"""From pixels to pixels in tensor code, for any device. csrc/cpu/steady/ is its twin."""

import math

import torch
from torch import Tensor

from .._core import regions
from .._core.grid import grid_of, peel
from .._core.pixels import as_truth, clamped, in_working_dtype, keep_known, known_range
from .arguments import FillInputs, FillSettings
from .methods import is_joint, method_of
from .pyramid import Pyramid
from .steering import Coupling, coupling_of

CONTRAST = 4.0  # it narrows a two-level image's edge to about a pixel, without moving it


def tensor_fill(
    inputs: FillInputs, settings: FillSettings, damaged: Tensor
) -> tuple[Tensor, Tensor]:
    """The result, and the damage that walls cut off from every known pixel."""
    image, method = in_working_dtype(inputs.image), method_of(settings, inputs.image)
    dims, walled = len(settings.spacing), inputs.ignore is not None
    everywhere = torch.ones(image.shape[-dims:], dtype=torch.bool, device=image.device)
    damaged = damaged & everywhere
    live = everywhere if inputs.ignore is None else damaged | ~as_truth(inputs.ignore)
    known = live & ~damaged
    low, high = known_range(image, known, dims)

    u = torch.where(known, image, 0)
    guess = None if inputs.guess is None else torch.where(damaged, inputs.guess.to(u.dtype), u)
    unit = _unit(u if guess is None else guess, dims)
    u, guess = u * unit, None if guess is None else guess * unit
    blank = low == torch.inf
    low, high = torch.where(blank, 0, low), torch.where(blank, 0, high)
    reached = regions.reached(damaged, known, dims) if walled else damaged
    cut_off = damaged & ~reached
    if walled and settings.method == "smooth":
        from .walled import solve  # it loads SciPy

        value = solve(u, reached, live & ~cut_off, settings.spacing)
    else:
        grid = grid_of(live & ~cut_off if walled else live, settings.spacing)
        u = peel(u, reached, grid) if walled else u
        pyramid = Pyramid(grid, reached, u.dtype, method.dirichlet_rule, walled=walled)
        guess = None if guess is None else torch.where(reached, guess, u)
        widths = high * unit - low * unit
        coupling = (
            coupling_of(widths, damaged, live) if is_joint(settings, image) else Coupling(widths)
        )
        value = method.solve(u, guess, pyramid, settings.passes, coupling)
    value = value / unit

    if method.clamps:
        # Channels are sharpened all or none, or an edge would get a fringe of a third colour.
        picture = tuple(range(-dims - settings.channels, 0))
        two_valued = (~known | (image == low) | (image == high)).all(picture, keepdim=True)
        value = toned(value, two_valued & (settings.tone == "auto"), low, high, settings)
    elif settings.value_range is not None:
        value = clamped(value, *(torch.full_like(low, x) for x in settings.value_range))
    value = torch.where(blank | cut_off, blank_value(settings), value)
    return keep_known(inputs.image, value, damaged), cut_off & ~blank


def blank_value(settings: FillSettings) -> float:
    low, high = settings.value_range or (0.0, 0.0)
    return low / 2 + high / 2


def unit_limits(dtype: torch.dtype) -> tuple[float, float, float]:
    """Values under the first or over the second come near the limits of their dtype. The third
    scales them, and as a power of two costs no precision."""
    exponent = math.frexp(torch.finfo(dtype).max)[1]
    return 2.0 ** (-exponent // 8), 2.0 ** (exponent * 7 // 16), 2.0 ** (exponent * 9 // 16)


def _unit(u: Tensor, dims: int) -> Tensor:
    smallest, largest, far = unit_limits(u.dtype)
    size = u.detach().abs().amax(list(range(-dims, 0)), keepdim=True)
    one = torch.ones_like(size)
    return torch.where(size > largest, one / far, torch.where(size < smallest, one * far, one))


def toned(
    value: Tensor,
    two_valued: Tensor,
    low: Tensor,
    high: Tensor,
    settings: FillSettings,
    final: Tensor | None = None,
) -> Tensor:
    """Sharpened on request, or if every known pixel is one of two values, but only where `final`;
    and clamped."""
    if settings.value_range is not None:
        bottom, top = settings.value_range
        low = torch.where(two_valued, low.clamp(bottom, top), bottom)
        high = torch.where(two_valued, high.clamp(bottom, top), top)
    middle = low / 2 + high / 2
    sharp = middle + CONTRAST * (value - middle)
    sharpens = two_valued | (settings.tone == "binary")
    return clamped(
        torch.where(sharpens if final is None else sharpens & final, sharp, value), low, high
    )
