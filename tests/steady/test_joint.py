"""The default for colour: one set of edges for all the channels of a picture."""

import numpy as np
import pytest
import skimage.data
import torch
from helpers import close, compiled_anew, field, holed, speckle
from hypothesis import given
from hypothesis import strategies as st
from test_steered import dense_laplacian, scenery, square, value_and_gradients
from torch.autograd import gradcheck, gradgradcheck

from torch_ch import CHInpaint, damage, inpaint
from torch_ch._core.grid import grid_of
from torch_ch._steady import native_fill
from torch_ch._steady.steering import blocks_of, coupling_of, steered_weights
from torch_ch._steady.stencil import Stencil

JOINT = {"preset": "joint", "channel_axis": -3}


def photograph(height=96, width=120):
    return skimage.data.astronaut()[60 : 60 + height, 150 : 150 + width].copy()


def interleaved(x):
    return x.movedim(-3, -1).contiguous().movedim(-1, -3)


def test_the_structure_tensor_is_summed_in_units_of_each_range():
    u = np.stack([scenery(30, seed)[:9, :11] * 10**seed for seed in range(3)])
    movable, widths = speckle(9, 11), np.ptp(u, axis=(1, 2), keepdims=True)
    laplacian = dense_laplacian(u / widths, movable.numpy(), 0.01)
    live = torch.ones_like(movable)
    blocks = blocks_of(grid_of(live, (1.0, 1.0)), movable, walled=False)
    coupling = coupling_of(torch.from_numpy(widths), movable, live)
    weights = steered_weights(torch.from_numpy(u), blocks, 0.01, 2, coupling)
    found = Stencil(weights, movable, 0).apply(torch.from_numpy(u))
    close(found.flatten(1), u.reshape(3, -1) @ laplacian @ laplacian, 1e-9)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((2, 3, 28, 30), {}),
        ((1, 2, 7, 9), {"passes": 1, "tone": "binary"}),
        ((1, 5, 70, 33), {"passes": 3, "value_range": (-9, 9)}),
        ((2, 3, 17, 19), {"guess": True}),
        ((1, 4, 37, 45), {"ignore": True}),
        ((1, 3, 21, 35), {"ignore": True, "guess": True, "spacing": (1, 3)}),
        ((1, 3, 40, 41), {"spacing": (5, 1)}),
        ((1, 3, 1, 40), {}),
        ((2, 3, 40, 2), {}),
        ((2, 3, 23, 26), {"own_masks": True}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:known pixels span", "ignore:some damage touches")
def test_native_and_tensor_code_agree(monkeypatch, runnable, shape, options):
    image = field(*shape).cumsum(-1) / torch.arange(1, 1 + shape[1])[:, None, None]
    mask = holed((shape[0], *shape[2:]), 2)[:, None]
    mask |= damage.scratches(mask.shape, 2, 3, seed=0) & (torch.arange(shape[-1]) > 0)
    options = options | JOINT
    guess = field(*shape, seed=3) if options.pop("guess", False) else None
    if options.pop("own_masks", False):  # in the second picture alone
        mask = mask.repeat(1, 3, 1, 1)
        mask[1, 2, 1, 1:5] ^= True
    if "ignore" in options:
        options["ignore"] = speckle(*mask.shape, share=0.03, seed=7)
        mask = mask & ~options["ignore"]
    expected = value_and_gradients(image, mask, guess, backend="torch", **options)
    for isa in runnable:
        monkeypatch.setenv("TORCH_CH_ISA", isa)
        for dtype, atol in ((torch.float64, 1e-8), (torch.float32, 1e-3)):
            start = guess if guess is None else guess.to(dtype)
            for pixels in (image.to(dtype), interleaved(image.to(dtype))):
                found = value_and_gradients(pixels, mask, start, **options)
                for ours, theirs in zip(found, expected, strict=True):
                    close(ours, theirs, atol)


@pytest.mark.parametrize("shape", [(2, 50, 1300), (2, 620, 70)], ids=str)
def test_many_tiles_and_any_threads_give_what_the_tensor_code_gives(monkeypatch, runnable, shape):
    image = field(*shape).cumsum(1).cumsum(2)
    mask = damage.scratches(shape[1:], 12, (2, 14), seed=2) | speckle(*shape[1:], share=0.002)
    mask[20:-20, 30:-30] |= speckle(*shape[1:], share=0.3)[20:-20, 30:-30]
    expected = value_and_gradients(image, mask, backend="torch", **JOINT)
    for isa in runnable:
        monkeypatch.setenv("TORCH_CH_ISA", isa)
        runs = []
        for threads in (1, 2, 7):
            torch.set_num_threads(threads)
            runs.append(value_and_gradients(image, mask, **JOINT))
            assert all(map(torch.equal, runs[0], runs[-1]))
        for ours, theirs in zip(runs[0], expected, strict=True):
            close(ours, theirs, 1e-8)


@pytest.mark.parametrize("share", [0, 0.7], ids=["scratches", "dense"])
def test_the_cuts_for_threads_change_no_bit(isa, share):
    image = interleaved(field(3, 279, 677, dtype=torch.float32))
    mask = speckle(279, 677, share=share) | damage.scratches((279, 677), 9, (2, 30), seed=1)
    expected = inpaint(image, mask, **JOINT)
    for threads in (2, 7):
        torch.set_num_threads(threads)
        assert torch.equal(inpaint(image, mask, **JOINT), expected)


def test_the_gradient_does_not_depend_on_what_the_tape_keeps(monkeypatch):
    image, mask = field(3, 70, 90).cumsum(-1), holed((1, 70, 90), 3)
    expected = value_and_gradients(image, mask, **JOINT)[1]
    monkeypatch.setattr(native_fill, "TAPE_BYTES", 0)
    assert torch.equal(value_and_gradients(image, mask, **JOINT)[1], expected)


@pytest.mark.slow
def test_gradcheck_through_the_edges_and_the_ranges(backend):
    image, mask = field(2, 13, 14).requires_grad_(), torch.from_numpy(square(14, 3, 4, 9)[:13])

    def run(x):
        return inpaint(x, mask, backend=backend, **JOINT)

    assert gradcheck(run, image, fast_mode=backend == "torch", atol=1e-6, rtol=1e-4)
    assert gradgradcheck(run, image, fast_mode=True, check_undefined_grad=False)


def test_every_way_that_colour_arrives_gives_one_fill(isa):
    image, mask = photograph(61, 83).astype(np.float32), damage.scratches((61, 83), 4, 5, seed=0)
    expected = inpaint(image, mask, channel_axis=-1)
    repeated = mask[..., None].repeat(1, 1, 3)
    planes = torch.from_numpy(image).permute(2, 0, 1).contiguous()
    for found in (
        inpaint(image, repeated, channel_axis=-1),
        inpaint(image, mask[..., None].expand(-1, -1, 3), channel_axis=-1),
        inpaint(np.where(repeated, np.nan, image), channel_axis=-1),
        inpaint(np.ma.array(image, mask=repeated), channel_axis=-1).data,
        inpaint(image, repeated, ignore=~repeated & False, channel_axis=-1),
        inpaint(torch.tensor(image, requires_grad=True), mask, channel_axis=-1).detach(),
        inpaint(planes, mask.repeat(3, 1, 1), channel_axis=0).permute(1, 2, 0),
        inpaint(planes.masked_fill(mask, torch.nan), channel_axis=0).permute(1, 2, 0),
        inpaint(torch.stack([1 - planes, planes]), mask, channel_axis=1)[1].permute(1, 2, 0),
        torch.vmap(lambda x: inpaint(x, mask, channel_axis=0))(planes[None])[0].permute(1, 2, 0),
    ):
        assert np.array_equal(found, expected)


@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [
        (torch.uint8, 1, 0),
        (torch.int8, 1, -128),
        (torch.uint16, 257, 0),
        (torch.int16, 257, -32768),
        (torch.int32, 2**24, -(2**31)),
        (torch.int64, 2**30, 0),
        (torch.float16, 1, -100),
        (torch.float16, 2**-22, 0),
        (torch.bfloat16, 1e30, 0),
        (torch.bfloat16, 0.01, -1),
    ],
    ids=str,
)
def test_each_dtype_gets_the_rounded_fill_of_its_values(isa, dtype, scale, offset, channels):
    values = torch.from_numpy(photograph(33, 42)).double()[..., [0, 1, 2, 0][:channels]]
    image, mask = (values * scale + offset).to(dtype), damage.scratches((33, 42), 3, 5, seed=1)
    wide = image.to(torch.float32 if dtype.itemsize < 4 else torch.float64)
    expected = inpaint(wide, mask, channel_axis=-1)
    expected = (expected if dtype.is_floating_point else expected.round()).to(dtype)
    assert torch.equal(inpaint(image, mask, channel_axis=-1), expected)
    if dtype.is_floating_point:
        assert torch.equal(
            inpaint(image.masked_fill(mask[..., None], torch.nan), channel_axis=-1), expected
        )
        with pytest.raises(ValueError, match="finite"):
            inpaint(image.masked_fill(~mask[..., None], torch.inf), mask, channel_axis=-1)


@pytest.mark.filterwarnings("ignore:The .grad attribute")
@pytest.mark.parametrize("layout", [torch.clone, interleaved])
def test_the_operator_keeps_its_promises_to_the_compilers(layout):
    image = layout(field(2, 3, 9, 11, dtype=torch.float32)).requires_grad_()
    settings = "joint", 2, [1.0, 1.0], None, "auto", True, "auto"
    torch.library.opcheck(
        torch.ops.torch_ch.fill, (image, speckle(1, 1, 9, 11), None, None, *settings)
    )


def test_a_compiled_and_an_exported_layer_fill_jointly():
    image, mask = torch.from_numpy(photograph(20, 24))[None] / 255, speckle(20, 24)
    layer = CHInpaint(mask, channel_axis=-1)
    expected = inpaint(image, mask, channel_axis=-1, preset="joint")
    assert torch.equal(compiled_anew(layer, backend="aot_eager", fullgraph=True)(image), expected)
    assert torch.equal(torch.export.export(layer, (image,)).module()(image), expected)


def test_auto_picks_it_where_it_can_honour_the_call():
    image, mask = torch.from_numpy(photograph(12, 14)), speckle(12, 14)

    def ran(pixels=image, marks=mask, **options):
        info = inpaint(pixels, marks, return_info=True, **{"channel_axis": -1} | options)[1]
        return info.preset, info.steps.flatten()[:2].tolist()

    assert ran() == ran(grain=0.5) == ran(spacing=(1, 2)) == ("joint", [5, 14])
    assert ran(image[..., :1]) == ran(image[..., :1], preset="joint") == ("steered", [11, 18])
    assert ran(image // 128, tone="labels")[0] == "steered"
    assert ran(image.permute(2, 0, 1), channel_axis=None)[0] == "steered"
    assert ran(image[None], mask[None], spatial_dims=3)[0] == "steered"
    assert ran(initial_guess=image)[0] == "multiscale"


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({}, "needs channel_axis"),
        ({"channel_axis": 0, "spatial_dims": 1}, "use preset='steered' for signals"),
        ({"channel_axis": 0, "tone": "labels"}, "needs preset='steered'"),
    ],
)
def test_what_it_cannot_honour_names_a_preset_that_can(options, remedy):
    with pytest.raises(ValueError, match=remedy):
        inpaint(field(3, 8, 8), speckle(3, 8, 8), preset="joint", **options)


def test_with_one_channel_it_is_steered(backend):
    image, mask = field(2, 1, 30, 33).cumsum(-1), holed((2, 30, 33), 2)
    found = inpaint(image, mask, backend=backend, **JOINT)
    assert torch.equal(found, inpaint(image, mask, backend=backend, preset="steered"))


@given(st.integers(0, 999), st.integers(2, 6), st.floats(-25, 25), st.floats(-100, 100))
def test_a_channels_units_change_no_other(seed, channels, log_scale, offset):
    image = field(channels, 24, 31, seed=seed).cumsum(-1)
    mask = holed((1, 24, 31), seed)
    expected = inpaint(image, mask, **JOINT)
    image[0] = 10**log_scale * (image[0] + offset)
    for dtype, atol in ((torch.float64, 1e-8), (torch.float32, 5e-3)):
        found = inpaint(image.to(dtype), mask, **JOINT).double()
        assert torch.equal(found[:, ~mask[0]], image.to(dtype).double()[:, ~mask[0]])
        found[0] = found[0] / 10**log_scale - offset
        close(found, expected, atol)


def test_a_flat_channel_neither_steers_nor_moves(backend):
    image, mask = field(2, 30, 33).cumsum(-1), holed((1, 30, 33), 1)
    with_alpha = torch.cat([image, torch.full((1, 30, 33), 255.0)])
    found, gradient = value_and_gradients(with_alpha, mask, backend=backend, **JOINT)
    close(found[:2], inpaint(image, mask, **JOINT), 1e-9)
    assert (found[2] == 255).all() and gradient.isfinite().all()


@pytest.mark.parametrize("outlier", [1e8, 1e14, -3.4e38])
def test_a_distant_outlier_in_every_channel_does_not_sway_the_fill(backend, outlier):
    image = np.stack([1200 + 30 * scenery(112, seed) for seed in (0, 1)]).astype(np.float32)
    image[:, 0, -2:], mask = (1000, 1400), square(112, 10, 12, 14)
    expected = inpaint(image, mask, backend=backend, **JOINT)
    image[:, 108, 108] = outlier
    close(inpaint(image, mask, backend=backend, **JOINT)[:, mask], expected[:, mask], 5e-3)


def test_one_known_pixel_or_none(backend):
    image, mask = field(2, 3, 40, 50), torch.ones(2, 40, 50, dtype=torch.bool)
    mask[0, 7, 9] = False
    with pytest.warns(UserWarning, match="no known pixel"):
        found = inpaint(image, mask, backend=backend, channel_axis=1)
    assert (found[0] == image[0, :, 7:8, 9:10]).all() and (found[1] == 0).all()


def test_on_a_photograph_it_is_as_good_as_steered():
    image = photograph(200, 200)
    for mask in (damage.scratches((200, 200), 8, (3, 9), seed=0), speckle(200, 200, share=0.5)):
        joint, steered = (
            np.mean((inpaint(image, mask, channel_axis=-1, preset=x) - 1.0 * image) ** 2)
            for x in ("joint", "steered")
        )
        assert 10 * np.log10(joint / steered) < 0.2
