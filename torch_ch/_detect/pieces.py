"""The connected pieces of a mask, held as lists of their pixels, since masks are mostly empty."""

import numpy as np

from .windows import Places, places_of


class Pieces:
    """Of (N, H, W), where pixels that share a corner are connected. Methods take a value for each
    of `places`, and give one for each piece. Indexing by `number` spreads that over the pixels."""

    def __init__(self, mask: np.ndarray) -> None:
        from scipy import ndimage  # which `import torch_ch` does without

        self.places: Places = places_of(mask)
        self.shape = mask.shape
        self.number = np.zeros(0, int)
        if len(self.places[0]):
            # Of the empty rows, only one is needed between two others or two images.
            used = np.pad(mask.any(2), ((0, 0), (0, 1)))
            kept = used | np.roll(used, 1, 1)
            packed = np.zeros((kept.sum(), mask.shape[2]), bool)
            packed[used[kept]] = mask[used[:, :-1]]
            self.number = ndimage.label(packed, np.ones((3, 3)))[0][packed] - 1
        self.area = np.bincount(self.number)

    def sum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.number, values, len(self.area))

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.sum(values) / self.area

    def most(self, values: np.ndarray) -> np.ndarray:
        most = np.full(len(self.area), -np.inf)
        np.maximum.at(most, self.number, values.astype(float))
        return most

    def extents(self) -> np.ndarray:
        """(2, pieces): the height and the width of the box around each."""
        return np.stack([self.most(x) + self.most(-x) + 1 for x in self.places[1:]])

    def mask(self, chosen: np.ndarray) -> np.ndarray:
        mask = np.zeros(self.shape, bool)
        mask[self.places] = chosen[self.number]
        return mask
