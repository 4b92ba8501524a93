"""Other inpainters, behind one signature: a uint8 image, grey or H x W x C, and a bool mask."""

import functools
import importlib.util
from collections.abc import Callable, Iterable

import numpy as np


def _opencv(flag: str, image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    import cv2

    return cv2.inpaint(image, mask.view(np.uint8), 3, getattr(cv2, flag))


def _biharmonic(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    from skimage.restoration import inpaint_biharmonic

    return 255 * inpaint_biharmonic(image, mask, channel_axis=-1 if image.ndim == 3 else None)


PEERS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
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


def fill_each(name: str, images: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """The damage is made grey first, since OpenCV reads under the mask at an image's border."""
    holes = masks.reshape(masks.shape + (1,) * (images.ndim - masks.ndim))
    grey = np.where(holes, np.uint8(128), images)
    return np.stack([PEERS[name](image, mask) for image, mask in zip(grey, masks, strict=True)])
