"""grain. What it shares with the textured preset is in test_textured.py."""

import numpy as np
import pytest
import skimage.data
import torch
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from torch_ch import damage, inpaint
from torch_ch._grain.matching import distances

GRASS = skimage.data.grass()[:200, :200].astype(np.float64)
Y, X = np.mgrid[:200, :200]
BOX = (abs(Y - 100.5) < 24) & (abs(X - 90.5) < 24)
PRESETS = ["steered", "textured", "smooth"]


def detail(image, mask=BOX):
    return (image - ndimage.gaussian_filter(image, 1.5))[mask].std()


@pytest.mark.parametrize("preset", PRESETS)
def test_a_box_in_grass_gets_the_detail_of_grass(preset):
    plain, half, full = (inpaint(GRASS, BOX, preset=preset, grain=g) for g in (0, 0.5, 1))
    assert detail(plain) < 0.4 * detail(GRASS) and 0.8 < detail(full) / detail(GRASS) < 1.2
    assert np.array_equal(full[~BOX], GRASS[~BOX])
    close(np.median(abs(2 * half - plain - full)[BOX]), 0, 1e-9)
    if preset != "smooth":
        assert GRASS[~BOX].min() <= full.min() and full.max() <= GRASS[~BOX].max()
    narrow = inpaint(GRASS.clip(90, 140), BOX, preset=preset, grain=1, value_range=(90, 140))
    assert (narrow.min(), narrow.max()) == (90, 140)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize(
    ("ground", "limit"),
    [
        (0 * X + 7.0, 0),
        (X + 2.0 * Y, 1e-9),
        ((X - 70.0) ** 2 / 99 + X * Y / 200, 1e-9),
        (100 * np.sin(X / 40) * np.cos(Y / 55), 0.01),
        (np.where(2 * X + Y + (Y - 100) ** 2 / 90 > 280, 200.0, 20) + X / 10, 1e-9),
    ],
)
def test_a_noiseless_ground_gets_none_even_beside_an_edge(preset, ground, limit):
    close(inpaint(ground, BOX, preset=preset, grain=1), inpaint(ground, BOX, preset=preset), limit)


def test_a_calm_ground_gets_no_grain_from_a_rough_one_nearby():
    noise = np.random.default_rng(0).normal(0, 1, GRASS.shape)
    ground = np.where((abs(X - 90) < 40) & (abs(Y - 100) < 40), 120 + noise, GRASS)
    hole = (abs(Y - 100) < 10) & (abs(X - 90) < 10)
    assert 0.5 < detail(inpaint(ground, hole, grain=1), hole) < 1.5


@pytest.mark.parametrize("preset", PRESETS)
def test_regular_stripes_are_not_doubled(preset):
    noise = np.random.default_rng(0).normal(0, 1, GRASS.shape)
    stripes = 40 * np.sin(X * 0.9 + Y * 0.3) + noise
    mask = damage.scratches(stripes.shape, 3, 7, seed=0).numpy()
    options = {"preset": preset, "value_range": (-200, 200)}
    assert 0.8 < detail(inpaint(stripes, mask, grain=1, **options), mask) / detail(stripes) < 1.2


@settings(max_examples=25)
@given(
    shape=st.tuples(st.integers(1, 3), st.sampled_from([9, 40, 43, 97]), st.integers(38, 120)),
    share=st.sampled_from([0, 0.01, 0.5]),
    own_masks=st.booleans(),
    seed=st.integers(0, 99),
)
def test_damage_and_ignored_pixels_are_never_copied(shape, share, own_masks, seed):
    image = np.random.default_rng(seed).random(shape)
    planes = (shape[0] if own_masks else 1, *shape[1:])
    mask = (
        damage.random_pixels(planes, share, seed=seed) | damage.box(planes, 6, seed=seed)
    ).numpy()
    ignore = damage.box(planes, 7, seed=seed + 1).numpy() & ~ndimage.binary_dilation(mask)
    first, second = (
        inpaint(np.where(mask | ignore, x, image), mask, ignore=ignore, grain=1, channel_axis=0)
        for x in (np.nan, 1e9)
    )
    assert np.array_equal(np.where(ignore, 1e9, first), second)
    assert np.array_equal(np.where(mask | ignore, 0, first), np.where(mask | ignore, 0, image))


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_the_search_measures_weighted_distances(backend):
    field, patterns, weights = torch.rand(30, 41), torch.rand(2, 6, 6), torch.rand(2, 6, 6).round()
    corners = torch.tensor([[0, 3], [14, 25]])
    expected = [
        [(w * (field[y + i : y + i + 6, x + j : x + j + 6] - p) ** 2).sum() for j in range(11)]
        for (y, x), p, w in zip(corners, patterns, 3 * weights, strict=True)
        for i in range(11)
    ]
    found = distances(field, corners, patterns, 3 * weights, 11, backend)
    close(found.view(22, 11), torch.tensor(expected), 1e-4)


def test_the_tensor_code_gives_the_same_grain():
    close(inpaint(GRASS, BOX, grain=1, backend="torch"), inpaint(GRASS, BOX, grain=1), 1e-7)


@pytest.mark.parametrize("preset", PRESETS)
def test_the_gradient_holds_the_matches_fixed(preset):
    image = (torch.from_numpy(GRASS[:70, :70]) + torch.rand(70, 70)).requires_grad_()
    mask = torch.zeros(70, 70, dtype=torch.bool)
    mask[8:12, 8:13] = True
    passes = 1 if preset == "textured" else None

    def added(x):
        return inpaint(x, mask, preset=preset, passes=passes, grain=1)[mask]

    assert (added(image) - inpaint(image, mask, preset=preset, passes=passes)[mask]).abs().max() > 5
    assert torch.autograd.gradcheck(added, image, fast_mode=True, eps=1e-5, atol=1e-6, rtol=1e-4)
