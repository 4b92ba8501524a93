"""Print on a plain page, whose strokes the dust network would take for hairs."""

import numpy as np

_PLAIN = 0.7  # the share of a page that is bare
_LETTER = 24  # pixels, at least
_SPACING = 25


def lettering(plane: np.ndarray) -> np.ndarray | None:
    """Where a plain dark ground has crowds of light pieces that are larger than specks."""
    from scipy import ndimage  # which `import torch_ch` does without

    sample = plane[::3, ::3]
    ground = np.median(sample)
    if ground > 0.5 or (np.abs(sample - ground) < 0.06).mean() < _PLAIN:
        return None
    ink = plane > (1 + ground) / 2
    pieces = ndimage.label(ink, np.ones((3, 3)))[0][ink]
    crowds, count = ndimage.label(ndimage.maximum_filter(ink, _SPACING))
    _, first, area = np.unique(pieces, return_index=True, return_counts=True)
    letters = np.bincount(crowds[ink][first], area >= _LETTER, count + 1)
    # Letters stand closer than even heavy dust does.
    dense = np.bincount(crowds[ink], minlength=count + 1) > 0.06 * np.bincount(crowds.ravel())
    return ((letters >= 3) & dense)[crowds]
