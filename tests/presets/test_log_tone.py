"""tone="log", for linear light and counts."""

import numpy as np
import pytest
import skimage.data
import torch
from helpers import close, compiled_anew, field, holed, speckle
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from torch.autograd import gradcheck

from torch_ch import CHInpaint, damage, inpaint

PRESETS = "steered", "joint", "textured", "smooth", "multiscale"


def blots(filled, clean):
    floor = ndimage.minimum_filter(clean, (21, 21, 1)) / 4
    return ((filled < floor) & (floor > 0)).any(-1).sum()


def test_a_real_picture_in_linear_light_gets_no_blots(data):
    clean = np.load(data / "real/hdr/desk.npz")["image"].astype(np.float32)
    lost = damage.scratches(clean.shape[:2], 20, 7, seed=0).numpy()
    plain, log = (inpaint(clean, lost, channel_axis=-1, tone=x) for x in ("auto", "log"))
    assert blots(plain, clean) > 100 and blots(log, clean) == 0


@pytest.mark.parametrize("preset", PRESETS)
def test_it_is_the_grey_fill_of_the_asinh(preset):
    light = np.exp(skimage.data.astronaut()[100:140, 200:250] / 255 * 9) - 30
    lost, options = damage.scratches((40, 50), 3, 4, seed=0).numpy(), {"channel_axis": -1}
    positive = light[~lost][light[~lost] > 0]
    scale = np.sort(positive)[: len(positive) // 10 + 1].mean()
    grey = inpaint(np.arcsinh(light / scale), lost, preset=preset, tone="grey", **options)
    found = inpaint(np.where(lost[..., None], np.nan, light), preset=preset, tone="log", **options)
    close(found, scale * np.sinh(grey), 1e-6, 1e-6)
    assert np.array_equal(found[~lost], light[~lost])


@given(st.integers(0, 999), st.floats(-25, 25))
def test_units_and_batch_neighbours_do_not_matter(seed, exponent):
    light, lost = (9 * field(20, 23, seed=seed)).exp().float(), holed((1, 20, 23), seed)[0]
    alone, both = (
        inpaint(x, lost, tone="log") for x in (light, torch.stack([light, light * 10**exponent]))
    )
    assert torch.equal(both[0], alone)
    close(both[1].double() / 10**exponent, alone, 0, 5e-3)
    assert light[~lost].min() <= alone.min() and alone.max() <= light[~lost].max()


@pytest.mark.parametrize("value", [0.0, 0.3, -7.0, 3e38, 1e-44])
def test_flat_ground_stays_flat(value):
    image = torch.full((12, 13), value)
    assert torch.equal(inpaint(image, speckle(12, 13), tone="log"), image)


def test_a_large_picture_with_few_known_pixels_finds_its_scale():
    light = np.exp(np.linspace(-12, 0, 400))[:, None].repeat(500, 1)
    lost = ~speckle(400, 500, share=0.002).numpy()
    lost[:, 0] = True
    assert np.median(abs(np.log(inpaint(light, lost, tone="log") / light))) < 0.05


def test_value_range_is_in_the_images_units():
    y, x = np.mgrid[-15:16, -15:16]
    star = 60_000 * np.exp(-(x**2 + y**2) / 50)
    frame, options = star.round().astype(np.uint16), {"preset": "smooth", "tone": "log"}
    assert abs(int(inpaint(frame, star > 30_000, **options).max()) - 60_000) < 600
    assert inpaint(frame, star > 30_000, value_range=(0, 45_000), **options).max() == 45_000


def test_it_takes_ignore_a_guess_and_gradients():
    light, lost = (3 * field(2, 9, 10)).exp().requires_grad_(), speckle(9, 10, share=0.3)
    ignore = speckle(9, 10, share=0.05, seed=4) & ~lost
    guess = (3 * field(9, 10, seed=2)).exp().masked_fill(~lost, torch.nan).requires_grad_()

    def run(x, start):
        options = {"ignore": ignore, "initial_guess": start, "channel_axis": 0, "preset": "joint"}
        return inpaint(x.masked_fill(ignore, torch.nan), lost, tone="log", **options)[:, lost]

    inputs = light, guess.detach().nan_to_num(1).requires_grad_()
    assert gradcheck(run, inputs, fast_mode=True)
    assert all(
        x.isfinite().all() for x in torch.autograd.grad(run(light, guess).sum(), (light, guess))
    )


def test_it_compiles_and_exports():
    light, layer = (5 * field(2, 9, 10)).exp(), CHInpaint(speckle(9, 10), tone="log")
    close(compiled_anew(layer, backend="aot_eager", fullgraph=True)(light), layer(light), 1e-9)
    close(torch.export.export(layer, (light + 1,)).module()(light), layer(light), 1e-9)


def test_bad_input_is_refused_as_ever():
    with pytest.raises(ValueError, match="tone='log' needs preset='steered' or"):
        inpaint(field(8, 8), speckle(8, 8), preset="paper", tone="log")
    for bad in (torch.nan, torch.inf):
        with pytest.raises(ValueError, match="NaN or infinite pixels outside"):
            inpaint(field(8, 8).index_fill(1, torch.tensor(0), bad), speckle(8, 8), tone="log")
    with pytest.warns(UserWarning, match="no known pixel"):
        assert (inpaint(torch.full((4, 5), torch.nan), tone="log") == 0).all()
