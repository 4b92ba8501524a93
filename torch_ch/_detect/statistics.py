"""Statistics that pass over NaN, and that cost no more on a large image than on a small one."""

import numpy as np

_BAND, _SAMPLED = 16, 2**18  # rows, and pixels


def sampled(planes: np.ndarray) -> np.ndarray:
    """(N, bands, rows, W) from (N, H, W): bands at even distances, or all of a small image."""
    height, width = planes.shape[1:]
    bands = max(8, _SAMPLED // (_BAND * width))
    if height < 2 * bands * _BAND:
        return planes[:, None]
    tops = ((np.arange(bands) + 0.5) * (height - _BAND) / bands).astype(int)
    return planes[:, tops[:, None] + np.arange(_BAND)]


def flat(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), int(np.prod(values.shape[1:])))


def quantiles(values: np.ndarray, *shares: float | np.ndarray) -> list[np.ndarray]:
    """Along the last axis. Each is one of the values, or NaN if there is none."""
    if not values.shape[-1]:
        return [np.full(values.shape[:-1], np.nan, values.dtype) for _ in shares]
    ordered, last = np.sort(values), values.shape[-1] - 1 - np.isnan(values).sum(-1)
    places = (np.rint(share * last.clip(0)).astype(int)[..., None] for share in shares)
    return [np.take_along_axis(ordered, place, -1)[..., 0] for place in places]


def median(values: np.ndarray) -> np.ndarray:
    return quantiles(values, 0.5)[0]


def block_medians(planes: np.ndarray, side: int) -> np.ndarray:
    count, height, width = planes.shape
    planes = np.pad(planes, ((0, 0), (0, -height % side), (0, -width % side)), "reflect")
    blocks = planes.reshape(count, -1, side, planes.shape[2] // side, side).swapaxes(2, 3)
    return median(blocks.reshape(*blocks.shape[:3], -1))


def share_of(chosen: np.ndarray, among: np.ndarray) -> np.ndarray:
    """For each image."""
    return flat(chosen & among).sum(1) / flat(among).sum(1).clip(1)


def pairs(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two ends of every pair of pixels side by side, each as (N, pairs)."""
    first = np.hstack([flat(sample[..., 1:]), flat(sample[..., 1:, :])])
    return first, np.hstack([flat(sample[..., :-1]), flat(sample[..., :-1, :])])
