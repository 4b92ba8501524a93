"""The connected pieces of a mask, held as lists of their pixels, since masks are mostly empty."""

import numpy as np

from .windows import Places, places_of


class Pieces:
    """Of (N, H, W), where pixels that share a corner are connected. Methods take a value for each
    of `places`, and give one for each piece. Indexing by `number` spreads that over the pixels."""

    def __init__(self, mask: np.ndarray) -> None:
        self.places: Places = places_of(mask)
        self.shape = mask.shape
        self.number = _numbers(self.places, mask.shape)
        self.area = np.bincount(self.number)
        self.image = self.most(self.places[0]).astype(int)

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


def _numbers(places: Places, shape: tuple[int, ...]) -> np.ndarray:
    """Joins the runs of neighbouring rows, which takes no time where the mask is empty."""
    from scipy.sparse import csgraph, csr_array  # which `import torch_ch` does without

    (image, row, column), width = places, shape[2] + 1
    if not len(image):
        return np.zeros(0, int)
    index = (image * (shape[1] + 1) + row) * width + column  # with a gap after each row and image
    starts = np.flatnonzero(np.diff(index, prepend=-2) > 1)
    lengths = np.diff(starts, append=len(index))
    first, beyond = index[starts], index[starts] + lengths
    lowest = np.searchsorted(beyond, first + width)
    touched = np.searchsorted(first, beyond + width, "right") - lowest
    bounds = np.append(0, touched.cumsum())
    below = np.arange(bounds[-1]) + (lowest - bounds[:-1]).repeat(touched)
    links = np.ones(len(below)), below.astype(np.int32), bounds.astype(np.int32)
    graph = csr_array(links, shape=(len(first),) * 2)
    return csgraph.connected_components(graph, directed=False)[1].astype(int).repeat(lengths)
