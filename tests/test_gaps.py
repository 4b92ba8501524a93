"""damage.narrow and --max-gap."""

import math

import numpy as np
import pytest
import tifffile
import torch
from helpers import command
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

from torch_ch.damage import narrow

Y, X = np.indices((160, 160))
ALONG, ACROSS = 0.98 * (X - 80) + 0.2 * (Y - 80), 0.98 * (Y - 80) - 0.2 * (X - 80)
COLLAR = np.maximum(abs(ALONG), abs(ACROSS)) > 66
WEDGES = (abs(ACROSS % 20 - 10) < abs(ALONG) / 25) & ~COLLAR


def closed_by_scipy(mask, max_gap):
    radius = max_gap // 2
    ball = np.square(np.indices((2 * radius + 1,) * mask.ndim) - radius).sum(0) <= radius**2
    if max_gap % 2:
        ball = ndimage.binary_dilation(np.pad(ball, (1, 0)), np.ones((2,) * mask.ndim))
    margin = 2 * max_gap + 2
    closed = ndimage.binary_closing(np.pad(~mask, margin, "edge"), ball)
    return closed[(slice(margin, -margin),) * mask.ndim] & mask


@given(
    shape=st.lists(st.integers(5, 24), min_size=1, max_size=3),
    max_gap=st.integers(1, 12),
    share=st.sampled_from([0.003, 0.03, 0.3]),
    seed=st.integers(0, 99),
)
def test_it_is_the_closing_with_a_ball(shape, max_gap, share, seed):
    mask = ~ndimage.binary_dilation(np.random.default_rng(seed).random(shape) < share)
    max_gap = min(max_gap, 5) if len(shape) == 3 else max_gap
    found = narrow(mask, max_gap, spatial_dims=len(shape))
    assert np.array_equal(found, closed_by_scipy(mask, max_gap))


@pytest.mark.parametrize("width", [1, 2, 7, 8, 71, 90])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_stripe_is_a_gap_from_end_to_end_if_it_is_no_wider(width, axis):
    stripe = (abs((Y, X)[axis] - 30 - (width - 1) / 2) < width / 2).copy()
    assert np.array_equal(narrow(stripe, width), stripe)
    assert not narrow(stripe, width - 0.5).any()


@pytest.mark.parametrize("max_gap", [8, 40, 200, 1e30])
def test_the_wedges_are_gaps_and_the_collar_never_is(max_gap):
    found = narrow(COLLAR | WEDGES, max_gap)
    assert found[WEDGES].mean() > 0.95 and not found[~WEDGES].any()
    assert not narrow(X < 2, max_gap).any()


def test_batches_kinds_and_extremes():
    masks = np.stack([WEDGES, COLLAR | WEDGES, X < 0, X >= 0, (X != 9) | (Y != 9), Y != 9])
    found = narrow(255 * torch.from_numpy(masks).byte()[:, None], 100)
    assert found.dtype == torch.bool and found.shape == (6, 1, 160, 160)
    assert np.array_equal(found[:, 0], [narrow(mask, 100) for mask in masks])
    assert not found[2:].any() and narrow(masks[:0], 8).shape == (0, 160, 160)
    with pytest.warns(UserWarning, match="move it to the front"):
        narrow(np.dstack([WEDGES] * 3), 8)


@pytest.mark.parametrize("max_gap", [0, -1, math.nan, math.inf, "8", None, True])
def test_a_bad_width_is_named(max_gap):
    with pytest.raises((ValueError, TypeError), match="max_gap must be"):
        narrow(WEDGES, max_gap)


def test_a_bad_mask_is_named():
    with pytest.raises(ValueError, match="threshold it"):
        narrow(WEDGES / 2, 8)
    with pytest.raises(ValueError, match="fewer axes"):
        narrow(WEDGES, 8, spatial_dims=3)


@pytest.fixture
def scene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = (2000 + 5 * X + 3 * Y).astype(np.uint16)
    tifffile.imwrite("in.tif", truth * ~(COLLAR | WEDGES), extratags=[(42113, "s", 0, "0", True)])
    return truth


def test_the_command_fills_the_gaps_and_counts_what_it_left(scene):
    output = command("inpaint", "in.tif", "--max-gap", 8, "-o", "out.tif", "--save-mask")
    after, filled = tifffile.imread("out.tif"), np.asarray(Image.open("out.tif.mask.png")) > 0
    assert filled[WEDGES].mean() > 0.95 and np.array_equal(after > 0, filled | ~(COLLAR | WEDGES))
    assert not after[COLLAR].any() and abs(after.astype(int) - scene)[filled].max() < 16
    assert f"Filled {filled.sum():,} pixels and left {(after == 0).sum():,}" in output


def test_a_mask_beside_nodata_is_no_gap_and_is_not_called_undamaged(scene):
    Image.fromarray(ndimage.binary_dilation(COLLAR, iterations=2) & ~COLLAR).save("rim.png")
    output = command("inpaint", "in.tif", "--mask", "rim.png", "--max-gap", 1, "-o", "out.tif")
    assert "Filled 0 pixels and left" in output and "No damage" not in output
    assert np.array_equal(tifffile.imread("out.tif"), tifffile.imread("in.tif"))


def test_a_missing_slice_is_a_gap_in_a_volume_only(scene):
    stack = np.where(COLLAR, np.nan, np.stack([scene + 10 * z for z in range(5)])).astype("float32")
    holed = np.where(np.arange(5)[:, None, None] == 2, np.nan, stack)
    tifffile.imwrite("stack.tif", holed, photometric="minisblack")
    command("inpaint", "stack.tif", "--max-gap", 1, "--volume", "-o", "volume.tif")
    np.testing.assert_allclose(tifffile.imread("volume.tif"), stack, atol=3)
    assert "Filled 0 pixels" in command("inpaint", "stack.tif", "--max-gap", 1, "-o", "pages.tif")


@pytest.mark.parametrize("value", ["0", "-3", "wide", "2.5"])
def test_the_command_names_a_bad_width(scene, value):
    assert "--max-gap" in command("inpaint", "in.tif", "--max-gap", value, "-o", "x.tif", status=2)
