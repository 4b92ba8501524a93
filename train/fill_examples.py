"""What `LearnedInpaint` is trained on."""

import numpy as np
from torch import Tensor

from crops import CropsDataModule, Example, random_crop
from torch_ch import damage


class DamagedCrops(CropsDataModule):
    def example(self, image: Tensor, random: np.random.Generator) -> Example:
        """One channel of a crop, and its damage."""
        for _ in range(5):  # a blank crop teaches nothing
            channel = image[random.integers(len(image)), None]
            reduction = 1 if random.random() < 0.5 else random.uniform(1, 2)
            plane = random_crop(channel, self.crop, reduction, random)[0]
            if plane.diff().abs().mean() > 0.008:
                break
        return plane, _damage(self.crop, random)


def _damage(side: int, random: np.random.Generator) -> Tensor:
    """Scattered pixels, scratches, blocks or rows, of any severity."""
    shape, seed = (side, side), int(random.integers(2**32))
    kind, severity, density = random.random(3)
    if kind < 0.25:
        return damage.random_pixels(shape, 0.2 + 0.7 * severity, seed=seed)
    if kind < 0.65:
        width = 1.5 * 14**severity
        count = round((0.5 + density) * side / 6 / width**0.7)
        return damage.scratches(shape, max(1, count), width, seed=seed)
    if kind < 0.93:
        size = round(4 * 5.5**severity if kind < 0.89 else (0.25 + 0.4 * severity) * side)
        count = round((0.5 + density) * 0.1 * (side / size) ** 2)
        return damage.box((max(1, count), *shape), size, seed=seed).any(0)
    rows = damage.random_rows(shape, round((0.1 + 0.6 * severity) * side), seed=seed)
    return rows if density < 0.5 else rows.T
