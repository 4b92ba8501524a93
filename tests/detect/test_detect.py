"""What `detect` promises for every kind of damage, and its place in `CHInpaint`."""

import pickle

import numpy as np
import pytest
import skimage.data
import torch
from helpers import compiled_anew
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import ndimage
from torch import nn

from torch_ch import MLP, CHInpaint, damage, inpaint
from torch_ch._detect.pieces import Pieces
from torch_ch.damage import detect

KINDS = ("lines", "pixels", "hair", "dust")
SKY = skimage.data.camera()[:72, 320:416]
HAIR = ndimage.binary_dilation(np.eye(72, 96, 14)[::-1], np.ones((2, 3)))


def spoiled(image=SKY):
    """A dead row, a hot pixel and a speck."""
    image = image.copy()
    image[50], image[10, 20], image[25:28, 60:64] = 90, 0, 10
    return image


def spoiled_for(kind):
    return np.where(HAIR, SKY - 40, SKY) if kind == "hair" else spoiled()


@pytest.mark.parametrize("kind", [*KINDS, KINDS])
@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype(np.uint16) * 257,
        lambda x: x.astype(">i4"),
        lambda x: x / 127.5 - 1,
        lambda x: x.astype(np.float32) * 1e36,
        lambda x: x * 1e-60,
        lambda x: torch.from_numpy(x).half().requires_grad_(),
        lambda x: 255 - x,
    ],
)
def test_units_and_polarity_do_not_matter(kind, convert):
    expected, image = detect(spoiled_for(kind), kind), convert(spoiled_for(kind))
    mask = detect(image, kind)
    assert type(mask) is type(image) and expected.any()
    assert np.asarray(mask).dtype == bool and np.array_equal(mask, expected)


@settings(max_examples=12)
@given(offset=st.integers(-60_000, 60_000), exponent=st.integers(-20, 20))
@example(offset=30_000, exponent=0)
@pytest.mark.parametrize("kind", KINDS)
def test_a_constant_and_a_scale_change_nothing(kind, offset, exponent):
    image = np.dstack([spoiled_for(kind), spoiled_for(kind) // 2, spoiled_for(kind)])
    expected = detect(image, kind, channel_axis=-1)
    moved = (image.astype(np.float32) + offset) * np.float32(2.0**exponent)
    assert expected.any() and np.array_equal(detect(moved, kind, channel_axis=-1), expected)


@pytest.mark.parametrize("offset", [0.25, -7, 5000])
def test_a_constant_does_not_turn_counts_into_damage(offset):
    counts = np.random.default_rng(0).poisson(0.003, (128, 128))
    assert not detect(counts + offset, ["pixels", "lines"]).any()


@pytest.mark.parametrize("kind", KINDS)
def test_a_polarity_finds_its_own_damage_alone(kind):
    dark = spoiled_for(kind)
    for image, own, other in ((dark, "dark", "light"), (255 - dark, "light", "dark")):
        mask = detect(image, kind)
        assert np.array_equal(detect(image, kind, polarity=own), mask)
        assert not detect(image, kind, polarity=other).any()
        assert np.array_equal(CHInpaint(detect=kind, polarity=own)(image), inpaint(image, mask))
        assert np.array_equal(CHInpaint(detect=kind, polarity=other)(image), image)


def test_a_layer_shows_its_polarity_if_it_has_one():
    layer = CHInpaint(detect=["dust", "lines"], polarity="dark")
    assert "detect=['lines', 'dust'], sensitivity=0.5, polarity='dark'" in repr(layer)
    assert "polarity" not in repr(CHInpaint(detect="dust"))


def test_several_kinds_add_up():
    image = spoiled()
    assert np.array_equal(np.argwhere(detect(image, "pixels")), [[10, 20]])
    mask = detect(image, ["dust", "lines", "pixels"])
    assert mask[image != SKY].all() and mask[image == SKY].mean() < 0.005


@pytest.mark.parametrize("kind", KINDS)
def test_an_image_does_not_depend_on_its_neighbours(kind):
    noisy = np.where(damage.random_pixels(SKY.shape, 0.3, seed=0), 255, SKY)
    batch = np.stack([spoiled_for(kind), noisy, SKY // 50, 0 * SKY, spoiled()[::-1]])
    assert np.array_equal(detect(batch, kind), [detect(image, kind) for image in batch])


@pytest.mark.parametrize("kind", KINDS)
def test_channels_may_lie_anywhere(kind):
    last = np.stack([spoiled_for(kind), spoiled(SKY // 2), spoiled_for(kind)], -1)
    mask = detect(last, kind, channel_axis=-1)
    batch = torch.from_numpy(last).movedim(-1, 0)[None]
    assert mask.any() and np.array_equal(
        detect(batch, kind, channel_axis=1)[0].movedim(0, -1), mask
    )
    assert inpaint(last, mask, channel_axis=-1).shape == last.shape
    with pytest.warns(UserWarning, match="channel_axis=-1") as caught:
        detect(last[:8, :8], kind)
    assert caught[0].filename == __file__


@given(
    st.lists(st.integers(0, 2), max_size=2),
    st.integers(0, 30),
    st.integers(5, 30),
    st.sampled_from([torch.bool, torch.uint8, torch.int64, torch.bfloat16, torch.float64]),
    st.floats(0, 1),
    st.booleans(),
)
def test_any_image_gets_a_mask_and_stays_as_it_was(batch, height, width, dtype, sensitivity, turn):
    image = torch.randint(3, (*batch, 1, height, width)).to(dtype)
    image = image.mT if turn else image
    before, mask = image.clone(), detect(image, KINDS, sensitivity=sensitivity)
    assert mask.shape == image.shape and mask.dtype == torch.bool and torch.equal(image, before)
    assert not detect(torch.ones_like(image), KINDS, sensitivity=sensitivity).any()


@given(st.integers(1, 12), st.integers(1, 12), st.floats(0, 1))
def test_pieces_are_those_that_scipy_finds(height, width, share):
    mask = np.random.default_rng(height).random((3, height, width)) < share
    within_planes = np.pad(np.ones((1, 3, 3)), ((1, 1), (0, 0), (0, 0)))
    assert np.array_equal(Pieces(mask).number + 1, ndimage.label(mask, within_planes)[0][mask])


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:dust was found")
@settings(max_examples=25)
@given(
    st.sampled_from([(1, 50), (9, 65), (33, 48), (50, 5), (49, 64)]),
    st.sampled_from([0, 1, 1e30]),
    st.sampled_from([np.nan, np.inf, 3e38, -3e38, 1e-40, 0]),
    st.sampled_from([0.001, 0.5, 0.99]),
)
@example((9, 65), 0, 1e-40, 0.5)
def test_extreme_values_break_nothing_and_reach_no_other_image(shape, scale, value, share):
    random = np.random.default_rng(0)
    images = (scale * random.standard_cauchy((2, *shape))).astype(np.float32)
    images[0, random.random(shape) < share] = value
    mask = detect(images, KINDS)
    assert mask[~np.isfinite(images)].all() and np.array_equal(mask[1], detect(images[1], KINDS))


@pytest.mark.parametrize("kind", KINDS)
def test_what_is_not_a_number_is_damage_and_what_is_hidden_is_not(kind):
    image, hole = spoiled_for(kind).astype(np.float32), np.zeros(SKY.shape, bool)
    hole[40:60, 5:12] = hole[66:] = True
    mask = detect(np.ma.array(image, mask=hole), kind)
    assert mask.any() and not mask[hole].any()
    image[hole] = 1e9
    assert np.array_equal(detect(np.ma.array(image, mask=hole), kind), mask)
    image[hole], image[45, 7] = np.nan, np.inf
    assert np.isfinite(inpaint(image, detect(image, kind))).all()
    assert detect(np.full((20, 20), np.nan), kind).all()


@pytest.mark.parametrize(
    ("kind", "options", "error", "message"),
    [
        ("scratches", {}, ValueError, "'pixels', 'lines', 'hair', 'dust'; got 'scratches'"),
        ([], {}, ValueError, "must be one of"),
        (["dust", 3], {}, ValueError, "got 3"),
        ("dust", {"polarity": "white"}, ValueError, "'light', 'dark', 'both'; got 'white'"),
        ("dust", {"sensitivity": 50}, ValueError, "from 0 to 1"),
        ("dust", {"sensitivity": -1}, ValueError, "sensitivity"),
        ("dust", {"sensitivity": float("nan")}, ValueError, "sensitivity"),
        ("dust", {"sensitivity": "high"}, TypeError, "must be a number"),
    ],
)
def test_bad_options_are_named(kind, options, error, message):
    with pytest.raises(error, match=message):
        detect(SKY, kind, **options)
    with pytest.raises(error, match=message):
        CHInpaint(detect=kind, **options)


def test_other_mistakes_are_named():
    with pytest.raises(ValueError, match="does not fit"):
        detect(SKY, "dust", channel_axis=-1)
    with pytest.raises(ValueError, match="fewer axes"):
        detect(SKY[0], "lines")
    with pytest.raises(ValueError, match="pass detect too"):
        CHInpaint(sensitivity=0.9)
    with pytest.raises(ValueError, match="polarity belongs to detection"):
        CHInpaint(polarity="dark")
    with pytest.raises(ValueError, match="spatial_dims"):
        CHInpaint(detect="lines", spatial_dims=3)
    with pytest.raises(ValueError, match="threshold it"):
        CHInpaint(detect="lines")(SKY, np.full(SKY.shape, 0.5))


@pytest.fixture
def striped(digits):
    masks = damage.random_rows((6, 1, 28, 28), 10, seed=0)
    return digits[:6, None].masked_fill(masks, 0), masks


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_the_layer_needs_no_mask(striped, preset):
    images, masks = striped
    classifier, results = MLP(), []
    for layer in (CHInpaint(detect="lines", preset=preset), CHInpaint(masks, preset=preset)):
        leaf = images.clone().requires_grad_()
        logits = nn.Sequential(layer, classifier)(leaf)
        results.append(
            torch.cat([logits.ravel(), torch.autograd.grad(logits.sum(), leaf)[0].ravel()])
        )
    assert torch.equal(*results)


def test_nothing_is_detected_unless_it_is_asked_for(striped):
    assert torch.equal(CHInpaint()(striped[0]), striped[0])


def test_the_layer_adds_to_a_mask_and_leaves_what_it_must_ignore():
    image, mask, ignore = spoiled(), np.zeros(SKY.shape, bool), np.zeros(SKY.shape, bool)
    mask[25:28, 60:64] = ignore[:, :10] = True
    result = CHInpaint(detect="lines", ignore=ignore)(image, mask)
    mask[50, 10:] = True
    assert np.array_equal(result, inpaint(image, mask, ignore=ignore))


@pytest.mark.slow
def test_the_layer_is_stored_traced_and_mapped(striped):
    images, layer = striped[0], CHInpaint(detect="lines", sensitivity=0.4)
    assert "detect=['lines'], sensitivity=0.4" in repr(layer) and not layer.state_dict()
    exported = torch.export.export(layer, (images,), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}])
    for twin in (
        pickle.loads(pickle.dumps(layer)),
        damage.Inpaint(detect="lines"),
        exported.module(),
        compiled_anew(layer, fullgraph=True, backend="aot_eager"),
        torch.vmap(layer),
    ):
        assert torch.equal(twin(images[:4]), inpaint(*striped)[:4])
    assert layer(images.to("meta")).shape == images.shape
    torch.library.opcheck(torch.ops.torch_ch.detect.default, (images, "lines", 0.5))
