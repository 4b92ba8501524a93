"""What the operators share that refine a fill of flat pictures, one picture at a time."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import checks, registration
from .pixels import as_signed, as_truth, damage_of, from_signed
from .regions import reached
from .torch_private import autograd_restored
from .tracing import in_onnx_export


class Filled(NamedTuple):
    """`image` has a fill in its damage. The others have its rank, and broadcast to it."""

    image: Tensor
    mask: Tensor
    ignore: Tensor | None


def filled_from(fill: Tensor, image: Tensor, mask: Tensor | None, ignore: Tensor | None) -> Filled:
    """Damage that is cut off from every known pixel has no fill to refine, and is ignored."""
    if in_onnx_export():
        raise NotImplementedError(
            "preset='textured' and grain search the image, which an ONNX graph cannot; use "
            "preset='steered' alone"
        )
    if ignore is None:
        return Filled(fill, damage_of(image, None) if mask is None else mask, None)
    damaged = damage_of(image, mask, ignore)
    hidden = damaged | as_truth(ignore)
    hidden = hidden.expand(*hidden.shape[:-2], *image.shape[-2:])
    return Filled(fill, reached(damaged, ~hidden, 2), hidden)


def copy_of(image: Tensor) -> Tensor:
    return image.clone(memory_format=torch.contiguous_format)


def each_picture(
    function: Callable[[Tensor, Tensor, Tensor], Tensor], inputs: Filled, has_channels: bool
) -> Tensor:
    """`function` gets the pixels, the damage and what else is ignored, as (channels, H, W). The
    masks have one channel if all share it."""
    image, damaged = inputs.image, as_truth(inputs.mask)
    ignored = (
        torch.zeros_like(damaged) if inputs.ignore is None else as_truth(inputs.ignore) & ~damaged
    )
    batch, space = image.shape[: -2 - has_channels], image.shape[-2:]

    def by_picture(x: Tensor) -> Tensor:
        channels = x.shape[len(batch) : -2]
        return x.expand(*batch, *channels, *space).reshape(-1, channels.numel(), *space)

    parts = map(by_picture, (image, *torch.broadcast_tensors(damaged, ignored)))
    results = [as_signed(function(*picture)) for picture in zip(*parts, strict=True)]
    result = (results[0].contiguous() if len(results) == 1 else torch.stack(results)).view(
        image.shape
    )
    return from_signed(result, image.dtype)


def in_any_channel(mask: Tensor) -> Tensor:
    return mask[0] if len(mask) == 1 else mask.view(torch.uint8).amax(0).bool()


def is_two_valued(image: Tensor, known: Tensor, low: Tensor, high: Tensor) -> bool:
    def has_others(rows: slice) -> bool:
        return bool((known[:, rows] & (image[:, rows] > low) & (image[:, rows] < high)).any())

    return not has_others(slice(8)) and not has_others(slice(8, None))  # most show one at once


def refinement(
    name: str,
    schema: str,
    form: Any,
    forward: Callable[[Filled, Any], Tensor],
    tensor_code: Callable[[Filled, Any], Tensor],
) -> Callable[[Filled, Any], Tensor]:
    """Registers an operator whose gradient is that of `tensor_code`. `form` has `channels`."""

    def is_empty(inputs: Filled, settings: Any) -> bool:
        image = inputs.image
        if image.ndim < 2 + settings.channels:
            raise ValueError(f"{name} needs two spatial axes, and one more for any channels")
        checks.check_size(image.shape[-2:])
        checks.check_fits("mask", inputs.mask, image.shape, image)
        checks.check_fits("ignore", inputs.ignore, image.shape, image)
        return image.numel() == 0

    def checked(inputs: Filled, settings: Any) -> Tensor:
        image = inputs.image
        with torch.autocast(image.device.type, enabled=False):
            result = image if is_empty(inputs, settings) else forward(inputs, settings)
        return copy_of(image) if result.data_ptr() == image.data_ptr() else result.contiguous()

    def backward(
        inputs: Filled, settings: Any, grad: Tensor, needs: Sequence[bool]
    ) -> list[Tensor]:
        if is_empty(inputs, settings):
            return [copy_of(grad)]
        with autograd_restored(), torch.autocast(grad.device.type, enabled=False):
            leaf = inputs.image.detach().requires_grad_()
            result = tensor_code(inputs._replace(image=leaf), settings)
            return [copy_of(torch.autograd.grad(result, leaf, grad)[0])]

    return registration.differentiable(
        name,
        schema,
        "Tensor",
        (Filled, form),
        forward=checked,
        new_outputs=lambda inputs, _: inputs.image.new_empty(inputs.image.shape),
        backward=backward,
        new_gradients=lambda inputs, *_: [inputs.image.new_empty(inputs.image.shape)],
    )
