"""Hairs, fibres and cracks."""

import numpy as np
import pytest
import skimage.data
from PIL import Image
from scipy import ndimage

from benchmarks import skin as drawn
from torch_ch import inpaint
from torch_ch.damage import detect


def decibels(image, clean):
    return -10 * np.log10(np.square((image - clean) / 255).mean())


def hairy(seed, side, count, width, pattern=0, ink=45):
    random = np.random.default_rng(seed)
    clean, spot = drawn.lesion(random, side, pattern)
    opacity = drawn.hairs(random, side, count, width)
    return clean + opacity * (ink - clean), clean, opacity, spot


@pytest.mark.parametrize(
    ("seed", "side", "count", "width", "ink"),
    [
        (0, 256, 1, 2, 45),
        (1, 256, 45, 2, 45),
        (2, 333, 25, 1.3, 45),
        (3, 400, 12, 6, 45),
        (4, 200, 20, 3, 45),
        (2, 333, 25, 1.3, 255),
        (3, 400, 12, 6, 255),
        (4, 200, 20, 3, 255),
    ],
)
def test_any_number_of_hairs_goes(seed, side, count, width, ink):
    image, clean, opacity, _ = hairy(seed, side, count, width, ink=ink)
    mask = detect(image, "hair")
    assert decibels(inpaint(image, mask), clean) > 40
    assert mask[~ndimage.binary_dilation(opacity > 0, iterations=4)].mean() < 1e-3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("count", [0, 15])
def test_a_lesion_keeps_its_own_pattern(seed, count):
    image, _, opacity, spot = hairy(seed, 320, count, 2, pattern=30)
    mask = detect(image, "hair")
    assert mask[spot & (opacity > 0.5)].sum() >= 0.95 * (spot & (opacity > 0.5)).sum()
    assert mask[spot & ~ndimage.binary_dilation(opacity > 0, iterations=4)].mean() < 0.01


def test_the_polarity_chooses_between_dark_and_light_hairs():
    random = np.random.default_rng(0)
    dark, light = (drawn.hairs(random, 256, 4, 2) for _ in range(2))
    image = random.normal(128, 2, dark.shape) + 80 * (light - dark)
    near = [ndimage.binary_dilation(x > 0, iterations=3) for x in (dark, light)]
    alone = (dark > 0.5) & ~near[1], (light > 0.5) & ~near[0]
    for polarity, shares in (("dark", (1, 0)), ("light", (0, 1)), ("both", (1, 1))):
        mask = detect(image, "hair", polarity=polarity)
        assert [mask[x].mean() for x in alone] == pytest.approx(shares, abs=0.05)


def test_a_large_scan_has_wider_hairs():
    clean = ndimage.zoom(hairy(0, 300, 0, 1)[1], 4, order=1)
    image = clean + drawn.hairs(np.random.default_rng(0), 1200, 6, 16) * (45 - clean)
    assert decibels(inpaint(image, detect(image, "hair")), clean) > 40


@pytest.mark.parametrize("name", ["coins", "grass", "gravel", "moon", "immunohistochemistry"])
def test_spots_and_textures_are_no_hair(name):
    assert not detect(np.atleast_3d(getattr(skimage.data, name)()), "hair", channel_axis=-1).any()


def test_a_real_crack_is_marked_and_the_face_is_left(data):
    image = np.array(Image.open(data / "real/portrait/lincoln.jpg"))
    mask = detect(image, "hair", channel_axis=-1)[..., 0]
    crossed = mask[:180].any(0)
    assert crossed[30:170].mean() > 0.95 and crossed[415:].mean() > 0.95
    assert not mask[150:560, 130:490].any() and mask.mean() < 0.015
