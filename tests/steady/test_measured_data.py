"""Pixels to ignore, smooth fields, thick slices and class maps."""

import warnings

import numpy as np
import pytest
import torch
from helpers import close, field, holed, speckle
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import cbook
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve
from skimage.restoration import inpaint_biharmonic

from torch_ch import CHInpaint, damage, inpaint

walled = pytest.mark.parametrize(
    "options", [{}, {"preset": "smooth"}, {"tone": "labels"}], ids=["steered", "smooth", "labels"]
)
shapes = st.lists(st.integers(1, 24), min_size=1, max_size=3)


def centred(size, side, dims=2):
    mask = np.zeros((size,) * dims, bool)
    mask[(slice((size - side) // 2, (size + side) // 2),) * dims] = True
    return mask


@walled
@pytest.mark.filterwarnings("ignore:some damage touches", "ignore:.*has no known pixel")
@given(shapes, st.integers(0, 999), st.sampled_from([np.nan, np.inf, -9999.0, 3e38]))
def test_ignored_pixels_are_never_read_and_come_back(options, shape, seed, value):
    image, mask = (4 * field(*shape, seed=seed)).round().float(), holed((1, *shape), seed)[0]
    ignore = speckle(*shape, share=0.3, seed=seed + 1)
    options = options | {"ignore": ignore, "spatial_dims": len(shape)}
    expected = inpaint(image, mask, **options)
    result = inpaint(image.masked_fill(ignore, value), mask, **options)
    assert expected.isfinite().all()
    expected = expected.masked_fill(ignore & ~mask, value)
    assert torch.equal(result.view(torch.int32), expected.view(torch.int32))


@walled
@pytest.mark.parametrize("slope", [0, 0.37, 1])
def test_nothing_flows_across_a_thin_wall(backend, options, slope):
    y, x = np.mgrid[:50, :61]
    side = np.sign(x - np.round(27 + slope * (y - 25)))
    mask = (abs(y - 25) < 15) & (abs(x - 28) < 19) & (side != 0)
    image = np.round(3 * np.sin(x / 9) * np.cos(y / 7))
    image[0, 0], image[-1, 0] = -99, 99  # so that the range is the same
    other = np.where(side > 0, np.round(40 * np.sin(x + y)), image)
    first, second = (
        inpaint(values, mask, ignore=side == 0, backend=backend, **options)
        for values in (image, other)
    )
    # Conjugate gradients share their step lengths, and so agree only to their tolerance.
    close(first[side < 0], second[side < 0], 1e-6 if "preset" in options else 0)


@walled
def test_a_hole_in_a_winding_channel_is_filled_from_its_own_end(options):
    channel = np.zeros((41, 41), bool)
    channel[1::2, 1:-1], channel[2:-1:4, -2], channel[4:-1:4, 1] = True, True, True
    image, mask = np.where(channel, 7.0, -5.0), channel.copy()
    mask[1, :5] = False
    close(inpaint(image, mask, ignore=~channel, **options), image, 1e-6)


@walled
def test_a_hole_that_touches_no_known_pixel_is_like_a_blank_image(backend, options):
    image, island = np.full((20, 20), 5.0), centred(20, 4)
    moat, mask = centred(20, 8) & ~island, island.copy()
    mask[0, 0] = True
    for value_range, middle in ((None, 0), ((2, 10), 6)):
        with pytest.warns(UserWarning, match="touches no known pixel"):
            result = inpaint(
                image, mask, ignore=moat, value_range=value_range, backend=backend, **options
            )
        close(result, np.where(island, middle, 5), 1e-9)


def test_a_distant_wall_changes_nothing_and_ignored_nan_is_no_damage():
    image, mask = field(90, 90).cumsum(0).numpy(), np.zeros((90, 90), bool)
    mask[10:22, 12:25] = True
    land = np.zeros_like(mask)
    land[80:, 70:] = True
    options = {"value_range": (-99, 99)}
    result = inpaint(np.where(mask | land, np.nan, image), ignore=land, **options)
    assert np.isnan(result[land]).all()
    close(result[mask], inpaint(image, mask, **options)[mask], 1e-10)
    layer = CHInpaint(mask, ignore=land, **options)
    close(layer(image)[mask], result[mask], 0)
    assert "given_ignore" in layer.state_dict()


@pytest.mark.parametrize("preset", ["auto", "smooth", "multiscale", "paper"])
def test_a_masked_arrays_hidden_values_are_never_read(preset):
    y, x = np.mgrid[:30, :30]
    truth, hidden, mask = 0.5 + 0.01 * y, x >= 20, (abs(y - 15) < 2) & (abs(x - 18) < 4)
    given = np.ma.array(np.where(hidden, -9999, truth), mask=hidden, fill_value=-9999)
    result = inpaint(given, mask, preset=preset)
    assert (result.mask == hidden & ~mask).all() and result.fill_value == -9999
    assert (result.data[result.mask] == -9999).all() and (given.mask == hidden).all()
    close(result.data[mask], truth[mask], 1.5 if preset == "paper" else 0.03)


def test_land_is_neither_data_nor_damage():
    y, x = np.mgrid[:96, :96]
    sea, land = 15 + 3 * np.sin(y / 25), x > 60 + 6 * np.sin(y / 9)
    cloud = (np.hypot(y - 48, x - 52) < 18) & ~land
    result = inpaint(np.where(land, 0, sea), cloud, ignore=land, preset="smooth")
    assert (result[land] == 0).all()
    assert np.abs(result - sea)[cloud].mean() < 0.1 * np.ptp(sea[cloud])


@pytest.mark.parametrize("mask_shape", [None, (20, 30, 1), (20, 30, 3)])
def test_channels_last_without_channel_axis_warns(mask_shape):
    image = field(20, 30, 3)
    mask = None if mask_shape is None else speckle(*mask_shape, share=0.1)
    with pytest.warns(UserWarning, match=r"channel_axis=-1.*images\[:, None\]"):
        inpaint(image, mask)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        inpaint(image, mask, channel_axis=-1)
        inpaint(image[:, None], None if mask is None else mask[:, None])
        inpaint(image, speckle(30, 3))


@pytest.mark.parametrize(("shape", "spacing"), [((150,), 1), ((23, 31), (1, 2.5)), ((7, 9, 8), 1)])
def test_smooth_is_the_direct_solution(shape, spacing):
    image, mask = field(*shape).numpy(), holed((1, *shape), 3)[0].numpy()
    ignore = speckle(*shape, share=0.05, seed=8).numpy() & ~mask & (len(shape) > 1)
    options = {"ignore": ignore, "spacing": spacing, "spatial_dims": len(shape)}
    expected = direct_solution(image, mask, ignore, spacing)
    close(inpaint(image, mask, preset="smooth", **options), expected, 1e-7)


def direct_solution(image, mask, ignore, spacing=1):
    cells, laplacian = np.arange(image.size).reshape(image.shape), 0
    identity = sparse.identity(image.size).tocsr()
    for axis, size in enumerate(np.broadcast_to(spacing, image.ndim)):
        a, b = np.delete(cells, -1, axis).ravel(), np.delete(cells, 0, axis).ravel()
        edges = (identity[a] - identity[b]) / size
        edges = edges[np.flatnonzero(~ignore.ravel()[a] & ~ignore.ravel()[b])]
        laplacian = laplacian + edges.T @ edges
    free, result = mask.ravel(), image.ravel().copy()
    # The least |L u|, by a system that does not square the condition number.
    columns = laplacian.tocsc()[:, free]
    system = sparse.bmat([[1e-4 * identity, columns], [columns.T, None]], "csc")
    source = np.append(laplacian @ result, np.zeros(free.sum()))
    result[free] -= spsolve(system, source)[image.size :]
    return result.reshape(image.shape)


def among(ignore, mask):
    """The damage that known pixels reach, and all else that is not known."""
    parts = ndimage.label(~ignore)[0]
    reached = mask & np.isin(parts, parts[~mask & ~ignore])
    return reached, (ignore | mask) & ~reached


@pytest.mark.parametrize("walls", [0.02, 0.2, 0.3, 0.4, 0.7, "coast", "maze"])
def test_smooth_converges_among_any_walls(backend, walls):
    image = ndimage.gaussian_filter(field(160, 160).numpy(), 9) * 1000
    mask = centred(160, 130)
    if walls == "coast":
        ignore = (
            sum(
                ndimage.gaussian_filter(field(160, 160, seed=k).numpy(), k) * k**1.6
                for k in (1, 3, 9)
            )
            > 0.3
        )
        mask = speckle(160, 160, share=0.99).numpy()
    elif walls == "maze":
        ignore = np.zeros_like(mask)
        ignore[20:140:8, :-3] = ignore[24:140:8, 3:] = True
        mask[15:145] = True
    else:
        ignore = speckle(160, 160, share=walls).numpy()
    mask, ignore = among(ignore, mask)
    found = inpaint(image, mask, ignore=ignore, preset="smooth", backend=backend)
    close(found, direct_solution(image, mask, ignore), 1e-3 if walls == "maze" else 1e-5)


def test_among_specks_smooth_keeps_its_gradient_its_dtype_and_its_batch_apart():
    mask, ignore = among(speckle(120, 120, share=0.3).numpy(), centred(120, 100))
    image, change, weights = (field(2, 120, 120, seed=k) for k in range(3))
    ignores = np.stack([ignore, np.zeros_like(ignore)])

    def run(x):
        return inpaint(x, mask, ignore=ignores, preset="smooth")

    (gradient,) = torch.autograd.grad(run(image.requires_grad_()), image, weights)
    close((gradient * change).sum(), (run(change) * weights).sum(), 1e-5)  # as the fill is linear
    close(torch.func.jvp(run, (image.detach(),), (change,))[1], run(change), 1e-5)
    counts = (30_000 + 100 * change).round()
    close(run(counts.to(torch.uint16)), run(counts), 0.6)
    assert torch.equal(run(change)[1], inpaint(change[1], mask, preset="smooth"))


@pytest.mark.parametrize(
    ("side", "dims"), [(4, 2), (16, 2), (64, 2), (200, 2), (700, 2), (20_000, 1), (40, 3)]
)
def test_smooth_restores_planes_and_hilltops_however_large_the_hole(side, dims):
    mask = centred(side + 9, side, dims)
    axes = np.indices(mask.shape) - side / 2
    for surface in (axes[0] + 0.4 * axes[-1], -np.square(axes).sum(0)):
        result = inpaint(surface.astype(np.float32), mask, preset="smooth", spatial_dims=dims)
        close(result, surface, 0.002 * np.ptp(surface[mask]))


@pytest.mark.parametrize("side", [4, 16, 64])
def test_smooth_is_as_good_as_biharmonic_on_terrain(side):
    terrain = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][:200, :200] * 1.0
    mask = np.pad(damage.box((6, 190, 190), side, seed=0).any(0).numpy(), 5)
    ours, theirs = inpaint(terrain, mask, preset="smooth"), inpaint_biharmonic(terrain, mask)
    assert np.linalg.norm(ours - terrain) <= 1.1 * np.linalg.norm(theirs - terrain)


@pytest.mark.parametrize("preset", ["auto", "smooth"])
def test_spacing_beats_both_none_and_slice_by_slice(preset):
    volume = ndimage.gaussian_filter(field(100, 64, 64).numpy(), 6)[::5]
    z, y, x = np.mgrid[:100:5, :64, :64]
    balls = (30, 20, 20), (60, 44, 40), (78, 18, 42)
    mask = np.any([(z - a) ** 2 + (y - b) ** 2 + (x - c) ** 2 < 100 for a, b, c in balls], 0)

    def error(**options):
        return np.linalg.norm(inpaint(volume, mask, preset=preset, **options) - volume)

    assert error(spatial_dims=3, spacing=(5, 1, 1)) < min(error(spatial_dims=3), error())
    assert error(spatial_dims=3, spacing=(0.5, 0.1, 0.1)) == error(
        spatial_dims=3, spacing=(5, 1, 1)
    )


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int64", "float32"])
def test_a_class_map_gets_only_its_classes(backend, dtype):
    y, x = np.mgrid[:60, :60]
    classes = np.select([x + y / 2 < 35, y < 30], [1, 7], 3).astype(dtype)
    if dtype == "int64":
        classes += 2**60
    mask = damage.scratches((60, 60), 3, 6, seed=0).numpy()
    result = inpaint(np.where(mask, 5, classes).astype(dtype), mask, tone="labels", backend=backend)
    assert result.dtype == dtype and set(result.ravel()) == set(classes.ravel())
    assert (result == classes)[mask].mean() > 0.93


def test_with_channels_a_class_is_a_colour():
    colours = np.array([[255, 0, 0], [0, 255, 0], [255, 255, 255]], np.uint8)
    y, x = np.mgrid[:40, :40]
    image = colours[np.select([x < y, x + y < 40], [0, 1], 2)]
    result = inpaint(image, centred(40, 16), tone="labels", channel_axis=-1)
    assert np.array_equal(np.unique(result.reshape(-1, 3), axis=0), np.unique(colours, axis=0))


def test_only_the_classes_around_the_damage_count():
    y, x = np.mgrid[:120, :120]
    parcels, mask = y // 4 * 30 + x // 4, centred(120, 4)
    assert set(inpaint(parcels, mask, tone="labels")[mask]) <= set(parcels[mask])
    with pytest.raises(ValueError, match=r"found 1\d\d classes.*at most 64"):
        inpaint(parcels, centred(120, 110), tone="labels")
