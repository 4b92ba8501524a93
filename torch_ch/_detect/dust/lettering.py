"""Print on a plain page, whose strokes the dust network would take for hairs."""

import numpy as np

from .tuning import TUNING


def lettering(plane: np.ndarray) -> np.ndarray | None:
    """Where a plain dark ground has crowds of light pieces that are larger than specks."""
    from scipy import ndimage  # which `import torch_ch` does without

    sample = plane[::3, ::3]
    ground = np.median(sample)
    if ground > 0.5 or (np.abs(sample - ground) < TUNING.ground_noise).mean() < TUNING.bare:
        return None
    ink = plane > (1 + ground) / 2
    pieces = ndimage.label(ink, np.ones((3, 3)))[0][ink]
    crowds, count = ndimage.label(ndimage.maximum_filter(ink, TUNING.letter_spacing))
    _, first, area = np.unique(pieces, return_index=True, return_counts=True)
    letters = np.bincount(crowds[ink][first], area >= TUNING.letter_area, count + 1)
    # Letters stand closer than even heavy dust does.
    dense = np.bincount(crowds[ink], minlength=count + 1) > TUNING.ink_cover * np.bincount(
        crowds.ravel()
    )
    return ((letters >= TUNING.letters) & dense)[crowds]
