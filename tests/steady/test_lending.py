"""Channels that differ in damage lend each other their detail."""

import cv2
import numpy as np
import pytest
import skimage.data
import torch
from helpers import close, compiled_anew, field, speckle
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import gradcheck, gradgradcheck

from torch_ch import CHInpaint, damage, inpaint


def photograph(height=96, width=120):
    """As (3, H, W), in float32."""
    crop = skimage.data.astronaut()[60 : 60 + height, 150 : 150 + width]
    return torch.from_numpy(crop).permute(2, 0, 1).float().contiguous()


def related(channels, height, width, seed=0):
    """One noise, with a gain, an offset and a little more noise for each channel."""
    gains = 1 + field(channels, 1, 1, seed=seed + 1).abs()
    own = 0.02 * field(channels, height, width, seed=seed + 2)
    return gains * field(height, width, seed=seed) + gains + own


def fill(image, mask=None, **options):
    return inpaint(image, mask, channel_axis=-3, **options)


def gain(image, mask, **options):
    """Over "steered", in dB."""
    joint, steered = (
        (fill(image, mask, preset=x, **options) - image)[mask].square().mean()
        for x in ("joint", "steered")
    )
    return 10 * (steered / joint).log10().item()


def test_a_dead_landsat_band_comes_back_from_the_others(data):
    bands = np.load(data / "real/landsat/landsat.npz")["bands"]
    lost = np.zeros(bands.shape, bool)
    lost[2, np.arange(300) % 20 < 13] = True
    assert gain(torch.from_numpy(bands * 1.0), torch.from_numpy(lost)) > 20 * np.log10(6)
    filled = fill(np.where(lost, 0, bands), lost)
    assert filled.dtype == np.uint16 and np.std((filled - 1.0 * bands)[lost]) < 170


def test_a_mosaic_beats_opencv():
    image = photograph(128, 128).permute(1, 2, 0).byte().numpy()
    lost = np.tile([[0, 1], [1, 2]], (64, 64))[..., None] != np.arange(3)
    theirs = cv2.cvtColor((image * ~lost).max(-1), cv2.COLOR_BayerRGGB2RGB_VNG)
    ours = inpaint(image * ~lost, lost, channel_axis=-1)
    errors = [np.mean((x - 1.0 * image)[4:-4, 4:-4] ** 2) for x in (ours, theirs)]
    assert 10 * np.log10(errors[1] / errors[0]) > 1.5


def test_related_channels_gain_and_unrelated_ones_lose_little():
    lost = speckle(3, 96, 120, share=0.5)
    others = skimage.data.camera(), skimage.data.coins(), skimage.data.grass()
    unrelated = torch.from_numpy(np.stack([x[100:196, 200:320] for x in others])).float()
    assert gain(photograph(), lost) > 5 and gain(unrelated, lost) > -0.5


def test_an_exact_linear_relation_is_recovered_inside_a_wide_hole(backend):
    lenders = field(2, 60, 70)
    image = torch.cat([lenders, 3 * lenders[:1] - 2 * lenders[1:] + 7])
    lost = torch.zeros(image.shape, dtype=torch.bool)
    lost[2, 10:45, 20:50] = True
    close(
        fill(image.masked_fill(lost, torch.nan), backend=backend, value_range=(-9, 19)), image, 0.01
    )


def test_a_clipped_channel_rises_only_if_value_range_allows_it():
    light = (photograph() / 255) ** 2.2
    level, lost = light[1].quantile(0.9), torch.zeros(light.shape, dtype=torch.bool)
    lost[1] = light[1] > level
    assert fill(light, lost)[1].max() <= level
    error = (fill(light, lost, value_range=(0, 2)) - light)[lost].abs().mean()
    assert error < (light[lost] - level).mean() / 3


def test_each_of_many_bands_finds_the_few_that_resemble_it():
    image = torch.cat([related(2, 40, 48, seed) for seed in range(0, 60, 3)])
    image = image[torch.randperm(40)]
    lost = torch.eye(40, 48, dtype=torch.bool)[:, None].expand(-1, 40, -1)
    assert gain(image, lost) > 20


def test_scattered_damage_in_a_large_picture_is_mended_in_every_window():
    image, lost = related(3, 530, 790).float(), speckle(3, 530, 790, share=1e-4)
    lost[0, 200], lost[1, :, 411], lost[2, -1, -1], lost[2, 0, 0] = True, True, True, True
    single = lost & (lost.sum(0) == 1)
    assert (fill(image.masked_fill(lost, torch.nan)) - image)[single].abs().max() < 0.2


@settings(max_examples=25)
@given(st.integers(0, 999), st.integers(2, 8), st.integers(1, 45), st.integers(2, 45))
def test_neither_the_batch_the_layout_nor_the_threads_change_a_bit(seed, channels, height, width):
    images = torch.stack([related(channels, height, width, seed + k) for k in range(3)]).float()
    lost = torch.stack([speckle(*images.shape[1:], share=x, seed=seed) for x in (0.01, 0.5, 0.9)])
    torch.set_num_threads(3)
    together = fill(images.masked_fill(lost, torch.nan))
    torch.set_num_threads(1)
    assert together.isfinite().all() and torch.equal(together[~lost], images[~lost])
    for image, mask, expected in zip(images, lost, together, strict=True):
        last = image.movedim(0, -1).contiguous(), mask.movedim(0, -1).contiguous()
        assert torch.equal(inpaint(*last, channel_axis=-1).movedim(-1, 0), expected)
        assert (expected.amax((1, 2)) == image.masked_fill(mask, -9).amax((1, 2))).all()


def test_a_picture_that_shares_its_damage_is_not_touched():
    images, lost = photograph(30, 40).expand(2, -1, -1, -1), speckle(2, 3, 30, 40)
    lost[0] = lost[0, 0].clone()
    assert torch.equal(fill(images, lost)[0], fill(images[0], lost[0, 0]))


@pytest.mark.parametrize("scale", [1e-30, 1e-3, 1e30, 6e37])
def test_units_and_offsets_do_not_matter(scale):
    image, lost = related(3, 30, 37), speckle(3, 30, 37)
    units = torch.tensor([scale, 1, -1e4], dtype=torch.float64)[:, None, None]
    offsets = torch.tensor([0, 100, 0])[:, None, None]
    close(
        (fill((image * units + offsets).float(), lost) - offsets) / units, fill(image, lost), 5e-3
    )


def test_a_flat_channel_lends_nothing_and_a_distant_outlier_is_not_felt():
    image, lost = related(2, 40, 200).float(), torch.zeros(3, 40, 200, dtype=torch.bool)
    lost[0, 10:14, 10:14] = True
    expected = fill(image, lost[:2])
    with_flat = torch.cat([image, torch.full((1, 40, 200), 0.1)])
    close(fill(with_flat, lost)[:2], expected, 1e-4)
    image[:, 30, 190] = -3e38
    close(fill(image, lost[:2])[lost[:2]], expected[lost[:2]], 0.02)


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int64", "float16", "bool"])
def test_a_two_valued_picture_keeps_its_two_values(dtype):
    drawing = damage.scratches((50, 60), 9, 3, seed=0).numpy()
    image, lost = np.stack([drawing, ~drawing, drawing]).astype(dtype), np.zeros((3, 50, 60), bool)
    lost[1, 10:30, 10:40] = True
    assert np.array_equal(fill(np.where(lost, image[0], image), lost), image)


def test_what_is_ignored_is_never_read(backend):
    image, lost = related(3, 40, 50), torch.zeros(3, 40, 50, dtype=torch.bool)
    ignore = torch.zeros_like(lost)
    lost[0, 10:20, 5:45], ignore[:, :, 20:23], ignore[1, :, 35:] = True, True, True
    lost &= ~ignore
    found = [
        fill(image.masked_fill(ignore, x), lost, ignore=ignore, backend=backend)
        for x in (torch.nan, 1e9)
    ]
    assert torch.equal(found[0][~ignore], found[1][~ignore]) and found[0][ignore].isnan().all()
    assert (found[0] - image)[lost].square().mean().sqrt() < 0.25
    assert (found[0] - image)[..., :20].abs().max() < 0.2


@pytest.mark.parametrize("ignored", [False, True])
def test_a_band_without_data_is_named_and_the_others_are_filled(backend, ignored):
    image = related(3, 30, 30)
    holed = image.clone()
    holed[0, 10:15, 10:15], holed[1] = torch.nan, torch.nan
    ignore = (torch.arange(3) == 1)[:, None, None] if ignored else None
    with pytest.warns(UserWarning, match="channel 1 of the image has no known pixel") as caught:
        found = fill(holed, ignore=ignore, backend=backend)
    assert len(caught) == 1
    close(found[0], image[0], 0.2)


@pytest.mark.parametrize("with_ignore", [False, True])
@pytest.mark.slow
def test_every_kind_of_derivative(backend, with_ignore):
    image, lost = related(2, 9, 10).requires_grad_(), speckle(2, 9, 10, share=0.2)
    ignore = (speckle(2, 9, 10, share=0.05, seed=5) & ~lost) if with_ignore else None

    def run(x):
        return fill(x, lost, ignore=ignore, backend=backend, passes=1)

    assert gradcheck(run, image, fast_mode=True, check_forward_ad=True)
    if backend == "native" and not with_ignore:
        assert gradgradcheck(run, image, fast_mode=True, check_undefined_grad=False)


def test_autocast_changes_nothing():
    image, lost = related(8, 20, 24).float(), speckle(8, 20, 24)
    expected = fill(image, lost)
    with torch.autocast("cpu"):
        assert torch.equal(fill(image, lost), expected)


def test_the_gradient_is_finite_on_flat_ground_and_under_nan():
    image, lost = photograph(30, 40).clamp(100, 130), speckle(3, 30, 40)
    image[2] = 5
    given = image.masked_fill(lost, torch.nan).requires_grad_()
    fill(given).sum().backward()
    assert given.grad.isfinite().all() and (given.grad[lost] == 0).all()


def test_compiled_exported_and_mapped_calls_lend(backend):
    images = related(3, 12, 14).masked_fill(speckle(2, 3, 12, 14, share=0.2), torch.nan)
    layer = CHInpaint(channel_axis=-3, backend=backend, passes=1)
    expected = layer(images)
    assert (expected - related(3, 12, 14))[images.isnan()].abs().median() < 0.1
    for run in (
        compiled_anew(layer, backend="aot_eager", fullgraph=True),
        torch.export.export(layer, (related(3, 12, 14).repeat(2, 1, 1, 1),)).module(),
        torch.vmap(layer),
    ):
        close(run(images), expected, 1e-12)
    by_picture = torch.vmap(torch.func.grad(lambda x: layer(x).sum()))(images)
    close(by_picture, torch.func.grad(lambda x: layer(x).sum())(images), 1e-9)
