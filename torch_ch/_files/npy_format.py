"""NumPy arrays, never through pickle."""

from pathlib import Path

import numpy as np

from .page import FileProblem, Origin, Page, check_pixel_count

_MOST_CHANNELS = 4


def read(path: Path, max_pixels: int, *, volume: bool, size: tuple[int, ...] | None) -> list[Page]:
    """Three axes are (height, width, channels) if the last is short or only that fits `size`,
    and else a stack."""
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.dtype.kind not in "biuf" or not 1 <= array.ndim <= 4:
        raise FileProblem(f"it holds {array.dtype} of shape {array.shape}, which is not an image")
    coloured = array.ndim == 4 or (
        array.ndim == 3 and array.shape[2] <= _MOST_CHANNELS and not volume
    )
    if array.ndim == 3 and size and (array.shape[:2] == size) != (array.shape[1:] == size):
        coloured = array.shape[:2] == size
    stack = array if coloured else array[..., None]
    stack = stack[(None,) * (4 - stack.ndim)]
    check_pixel_count(stack[..., :1].size, max_pixels)
    origin = Origin("npy", (array.shape, array.dtype))
    return [
        Page.from_samples(page, has_alpha=False, origin=origin)
        for page in np.array(stack, dtype=stack.dtype.newbyteorder("="))
    ]


def write(pages: list[Page], path: Path) -> list[str]:
    if len({page.samples().shape for page in pages}) > 1:
        raise FileProblem("its pages differ in size, which .npy cannot hold; use a .tif name")
    first, stack = pages[0], np.stack([page.samples() for page in pages])
    if first.origin.format == "npy":
        shape, dtype = first.origin.details
        stack = stack.reshape(shape).astype(dtype)
    else:
        stack = stack.squeeze(tuple(axis for axis in (0, 3) if stack.shape[axis] == 1))
    with path.open("wb") as file:
        np.save(file, stack, allow_pickle=False)
    return first.metadata.beyond()
