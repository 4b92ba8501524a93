"""Sensor frames, drawn with their true masks."""

import numpy as np
from scipy import ndimage

from benchmarks.skin import strokes


def lattice(random, side, count, margin=6):
    """Places that lie at least 12 pixels apart."""
    along = np.arange(margin, side - margin, 14)
    places = np.stack(np.meshgrid(along, along), -1).reshape(-1, 2)
    return random.permutation(places)[:count] + random.uniform(0, 2, (min(count, len(places)), 2))


def starlight(side, places, peaks, widths):
    """`widths` are at half the height."""
    rows, columns = np.indices((side, side))
    light = np.zeros((side, side))
    for (row, column), peak, width in zip(places, peaks, widths, strict=True):
        light += peak * 0.5 ** (((rows - row) ** 2 + (columns - column) ** 2) / (width / 2) ** 2)
    return light


def starry(random, side, sky, spare=0, widths=(1.5, 2.5)):
    """A frame of counts, and `spare` places that have no star."""
    places = lattice(random, side, spare + side // 4)
    stars = places[spare:]
    peaks = sky**0.5 * 10 ** random.uniform(1, 3, len(stars))
    light = starlight(side, stars, peaks, random.uniform(*widths, len(stars)))
    ground = sky * (1 + 0.1 * np.arange(side) / side)
    return random.poisson(ground + light).astype(float), places[:spare].astype(int)


def sparse_counts(random, side, mean):
    rate = np.exp(0.8 * _standard(ndimage.gaussian_filter(random.normal(size=(side, side)), 4)))
    return random.poisson(mean * rate / rate.mean())


def _standard(values):
    return (values - values.mean()) / values.std()


def rays(random, side, count):
    """Their charge, in units of the noise."""
    starts, steps = random.uniform(0, side, (count, 1, 2)), random.normal(0, 6, (count, 1, 2))
    paths = starts + np.arange(2)[:, None] * steps
    each = [strokes(side, [path], [0.8]) * 10 ** random.uniform(2, 3) for path in paths]
    return sum(np.where(charge > 15, charge, 0) for charge in each)


def sinogram(random, height, width, flux):
    angles, places = np.linspace(0, np.pi, height)[:, None], np.linspace(-1, 1, width)
    depth = np.sqrt((0.6 - places**2).clip(0))
    for radius, distance, phase in random.uniform((0.08, 0.1, 0), (0.2, 0.5, 6), (3, 3)):
        middle = distance * np.cos(angles + phase)
        depth = depth + 2 * np.sqrt((radius**2 - (places - middle) ** 2).clip(0))
    return random.poisson(flux * ndimage.gaussian_filter(np.exp(-depth), 0.8)).astype(float)
