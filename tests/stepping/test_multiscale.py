import functools
import warnings

import numpy as np
import pytest
import torch
from helpers import close, field, holed
from hypothesis import given
from hypothesis import strategies as st

import torch_ch
from torch_ch import damage
from torch_ch.training._peers import fill_each

inpaint = functools.partial(torch_ch.inpaint, preset="multiscale")
shapes = st.lists(st.integers(1, 40), min_size=1, max_size=3)


@given(shapes, st.integers(0, 999), st.floats(-30, 30), st.floats(-3, 3))
def test_known_pixels_stay_and_the_fill_is_in_range(shape, seed, log_scale, offset):
    image = (10**log_scale * (field(2, *shape, seed=seed) + offset)).float()
    masks = holed(image.shape, seed)
    for before, after, mask in zip(
        image, inpaint(image, masks, spatial_dims=len(shape)), masks, strict=True
    ):
        assert torch.equal(after[~mask], before[~mask])
        assert before[~mask].min() <= after.min() and after.max() <= before[~mask].max()


@given(
    shapes,
    st.integers(0, 999),
    st.floats(width=32, allow_nan=False, allow_infinity=False, allow_subnormal=False),
)
def test_a_constant_image_stays_constant(shape, seed, value):
    image = torch.full((1, *shape), value)
    assert torch.equal(inpaint(image, holed(image.shape, seed), spatial_dims=len(shape)), image)


@pytest.mark.parametrize(
    "shape",
    [
        (1, 300),
        (6, 37),
        (1, 33, 270),
        (19, 13, 10),
        (1, 1, 40),
        (2, 40, 1),
        (1, 9, 14, 37),
        (6, 5, 6, 7),
    ],
)
def test_backends_agree(isa, shape):
    image, mask = field(*shape).cumsum(-1), holed(shape, 1)
    image[::2] = image[::2].sign()
    options = {"spatial_dims": len(shape) - 1, "steps": (2, 1)}
    expected = inpaint(image, mask, backend="torch", **options)
    close(inpaint(image, mask, **options), expected, 1e-8)
    close(inpaint(image.float(), mask, **options), expected, 2e-3)
    stepwise, _ = inpaint(image, mask, return_info=True, return_history=True, **options)
    close(stepwise, expected, 1e-8)


@pytest.mark.parametrize("scheme", ["sequential", "unsplit"])
def test_other_schemes_give_a_like_fill(digits, scheme):
    mask = damage.stripes((28, 28), "A")
    assert (
        inpaint(digits[:2], mask, scheme=scheme) - inpaint(digits[:2], mask)
    ).abs().mean() < 0.005


def test_the_value_range_does_not_matter(digits):
    image, mask = digits[:8].double(), damage.box((8, 28, 28), 9, seed=0)
    close(inpaint(1e4 * image + 3e6, mask), 1e4 * inpaint(image, mask) + 3e6, 1e-4)
    close(inpaint((3e38 * image).float(), mask) / 3e38, inpaint(image, mask), 1e-3)


def test_a_wide_hole_invents_nothing():
    image = torch.zeros(200, 260, dtype=torch.bool)
    image[:, 130:] = True
    mask = torch.zeros_like(image)
    mask[30:170, 10:100] = mask[90:106] = True
    assert torch.equal(inpaint(image, mask), image)


def test_a_ramp_is_not_posterised_unless_asked():
    ramp = torch.linspace(0, 1, 96).expand(64, 96)
    mask = torch.zeros(64, 96, dtype=torch.bool)
    mask[24:40, 8:88] = True
    close(inpaint(ramp, mask), ramp, 0.02)
    assert (inpaint(ramp, mask, tone="binary")[mask] - 0.5).abs().median() == 0.5


def test_an_edge_is_sharp_unless_grey_is_asked():
    edge = (torch.arange(40) >= 20).float().expand(40, 40)
    mask = damage.stripes((40, 40), "C")
    assert (inpaint(edge, mask) - edge).abs().max() < 0.02
    assert (inpaint(edge, mask, tone="grey") - edge).abs().max() > 0.1


def test_missing_slices_of_a_volume():
    z, y, x = torch.meshgrid(*[torch.linspace(-1, 1, 40)] * 3, indexing="ij")
    ball = torch.exp(-3 * (x**2 + y**2 + z**2))
    missing = torch.zeros(40, 1, 1, dtype=torch.bool)
    missing[[8, 15, 16, 27]] = True
    close(inpaint(ball, missing, spatial_dims=3), ball, 0.02)


def test_the_stages_improve_on_the_fill_and_on_telea(subset):
    pixels, mask = subset.train_images[:200], damage.random_rows((200, 28, 28), 12, seed=0)

    def error(restored):
        return np.mean((np.asarray(restored, float) - pixels.numpy()) ** 2)

    ours = error(inpaint(pixels, mask))
    assert ours < 0.85 * error(inpaint(pixels, mask, steps=0))
    assert ours < 0.85 * error(fill_each("telea", pixels.numpy(), mask.numpy()))


@pytest.mark.parametrize("history", [False, True], ids=["fused", "tensor_code"])
def test_a_blow_up_is_not_hidden_by_the_clamp(history):
    image, mask = field(64, 64).cumsum(0), damage.scratches((64, 64), 3, 12, seed=0)
    report = {"return_info": history, "return_history": history}
    with pytest.warns(UserWarning, match="blew up with epsilon=8, dt=1 and steps"):
        inpaint(image, mask, epsilon=8, dt=1, steps=50, **report)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        inpaint(image, mask, **report)
        inpaint(image, mask, initial_guess=50 * image, steps=1, **report)
