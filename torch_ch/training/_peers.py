"""Other inpainters, behind one signature: a uint8 image, grey or H x W x C, and a bool mask."""

import functools
import importlib.util
from collections.abc import Callable, Iterable

import numpy as np

RADIUS = 3  # OpenCV's, in the results that users have stored


def _opencv(flag: str, image: np.ndarray, mask: np.ndarray, radius: int = RADIUS) -> np.ndarray:
    import cv2

    return cv2.inpaint(image, mask.view(np.uint8), radius, getattr(cv2, flag))


def _biharmonic(image: np.ndarray, mask: np.ndarray, radius: int = 0) -> np.ndarray:
    from skimage.restoration import inpaint_biharmonic

    return 255 * inpaint_biharmonic(image, mask, channel_axis=-1 if image.ndim == 3 else None)


PEERS: dict[str, Callable[..., np.ndarray]] = {
    "telea": functools.partial(_opencv, "INPAINT_TELEA"),
    "navier_stokes": functools.partial(_opencv, "INPAINT_NS"),
    "biharmonic": _biharmonic,
}
TITLES = {"telea": "Telea", "navier_stokes": "Navier-Stokes", "biharmonic": "Biharmonic"}


def check_installed(names: Iterable[str]) -> None:
    for name in names:
        if importlib.util.find_spec("skimage" if name == "biharmonic" else "cv2") is None:
            raise ValueError(
                f"{name} needs the 'peers' extra: opencv-contrib-python-headless, scikit-image"
            )


def fill_each(name: str, images: np.ndarray, masks: np.ndarray, radius: int = RADIUS) -> np.ndarray:
    """The damage is made grey first, since OpenCV reads under the mask at an image's border."""
    holes = masks.reshape(masks.shape + (1,) * (images.ndim - masks.ndim))
    grey = np.where(holes, np.uint8(128), images)
    return np.stack(
        [PEERS[name](image, mask, radius) for image, mask in zip(grey, masks, strict=True)]
    )
