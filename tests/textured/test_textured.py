"""preset="textured": its equations against a plain reference, and what users expect of a preset."""

import itertools
import os
import signal
import time

import numpy as np
import pytest
import skimage.data
import torch
from helpers import close, command, compiled_anew
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from torch_ch import CHInpaint, damage, inpaint
from torch_ch._cli import inpaint as cli
from torch_ch._core import progress
from torch_ch._native.library import runnable_instruction_sets
from torch_ch._textured import constants

BRICK = torch.from_numpy(skimage.data.brick()).double()
CAT = torch.from_numpy(skimage.data.chelsea()).permute(2, 0, 1).double()
HALF = damage.random_pixels((512, 512), 0.5, seed=0)


def textured(image, mask=None, **options):
    return inpaint(image, mask, preset="textured", **options)


def error(filled, truth, mask):
    return float((filled.double() - truth)[..., mask].square().mean().sqrt())


def reference_round(u, mask, rule):
    """The method, patch by patch, with a dense matrix and an exact minimum."""
    side, (height, width), fixed = rule.side, u.shape, constants.PATCHES
    places = np.arange(u.size).reshape(u.shape)
    every = np.array(list(itertools.product(range(height - side + 1), range(width - side + 1))))
    pixels = np.stack([places[y : y + side, x : x + side].ravel() for y, x in every])
    flat, shares = u.ravel()[pixels], mask.ravel()[pixels].mean(1)
    flat = flat - flat.mean(1, keepdims=True)
    on_lattice = (every % rule.stride == rule.shift) | (every == 0) | (every == every[-1])
    matrix, slope = np.zeros((u.size, u.size)), np.zeros(u.size)
    for p in np.flatnonzero(on_lattice.all(1) & (shares > 0)):
        offsets = every - every[p]
        costs = ((flat - flat[p]) ** 2).sum(1) * (1 + shares) * (1 + (offsets**2).sum(1) / 450)
        near = np.flatnonzero((abs(offsets).max(1) <= 15) & offsets.any(1))
        near = near[np.argsort(costs[near])][: rule.neighbours + 1]
        left = 1 - costs[near] / costs[near[-1]]
        weights = np.append((left + 3 * left**3) / 4 * (1.05 - shares[near]), rule.own_weight)
        samples = flat[np.append(near, p)]
        scatter = np.cov(samples.T, aweights=weights, bias=True)
        v = np.diag(scatter).mean()
        covariance = scatter + rule.ridge * v * np.eye(side**2) + fixed.level * v
        precision = (1.05 - shares[p]) * np.sqrt(v) * np.linalg.inv(covariance)
        matrix[np.ix_(pixels[p], pixels[p])] += precision
        slope[pixels[p]] += precision @ (flat[p] - np.average(samples, 0, weights))
    free, result = mask.ravel(), u.ravel().copy()
    result[free] -= rule.gain * np.linalg.solve(matrix[np.ix_(free, free)], slope[free])
    return result.reshape(u.shape)


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_the_rounds_minimise_the_documented_energy(backend, monkeypatch):
    converged = [rule._replace(steps=150, lowest=0.005) for rule in constants._TABLE]
    monkeypatch.setattr(constants, "_TABLE", converged)
    image, mask = (
        CAT[0, 100:126, 150:180].numpy(),
        damage.random_pixels((26, 30), 0.3, seed=0).numpy(),
    )
    expected = start = inpaint(image, mask)
    for rule in constants.rounds_for(4, *image.shape):
        expected = reference_round(expected, mask, rule)
    assert abs(expected - start).max() > 3
    close(
        textured(image, mask, backend=backend),
        expected.clip(image[~mask].min(), image[~mask].max()),
        1e-5,
    )


@settings(max_examples=20)
@given(
    shape=st.tuples(st.integers(1, 4), st.integers(1, 30), st.sampled_from([2, 3, 7, 21, 140])),
    share=st.sampled_from([0.01, 0.2, 0.9]),
    passes=st.integers(1, 5),
    own_masks=st.booleans(),
    ignores=st.booleans(),
    build=st.sampled_from(runnable_instruction_sets()),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_the_kernels_and_the_tensor_code_agree(
    shape, share, passes, own_masks, ignores, build, dtype
):
    channels, height, width = shape
    image = torch.cat([CAT, BRICK[None, :300, :451]])[:channels, 90 : 90 + height, 99 : 99 + width]
    mask = damage.random_pixels((channels if own_masks else 1, height, width), share, seed=1)
    mask[:, 0, :2] = False
    ignore = damage.box((height, width), 1, seed=2) & (height > 2) if ignores else None
    options = {"passes": passes, "channel_axis": 0, "ignore": ignore}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCH_CH_ISA", build)
        found = textured(image.to(dtype), mask, backend="native", **options)
    expected = textured(image, mask, backend="torch", **options)
    close(found.double(), expected, 0.05 if dtype == torch.float32 else 1e-7)


def test_it_restores_a_weave_that_the_steered_fill_cannot():
    y, x = torch.meshgrid(torch.arange(96.0), torch.arange(96.0), indexing="ij")
    weave, mask = (1.3 * x).sin() * (0.9 * y + 0.2 * x).sin(), HALF[:96, :96]
    assert error(textured(weave, mask), weave, mask) < error(inpaint(weave, mask), weave, mask) / 4
    # The channels' mean is flat, and one channel is in other units.
    colour = torch.stack([weave, -1000 * weave])
    filled = textured(colour, mask, channel_axis=0)
    assert error(filled[0], weave, mask) < error(inpaint(weave, mask), weave, mask) / 4
    close(filled[1] / -1000, filled[0], 1e-3)


def spiked(image):
    image = image.clone()
    image[3, 3] = 1e30
    return image


@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.parametrize(
    ("image", "share"),
    [
        (torch.full((24, 24), 0.3), 0.5),
        (torch.arange(40.0).expand(24, 40), 0.5),
        (BRICK[:40, :40].float(), 0.99),
        (BRICK[:2, :40], 0.3),
        (BRICK[:5, :4], 0.3),
        (spiked(BRICK[:30, :30].float()), 0.05),
        (BRICK[:30, :30].float() * (BRICK[:30, :30] > 130), 0.3),
        (BRICK[:30, :30].float() * 1e36, 0.3),
        (BRICK[:30, :30].float() * 1e-36, 0.3),
        (BRICK[:30, :30].float() + 1e6, 0.3),
    ],
)
def test_odd_images_are_never_much_worse_than_with_the_steered_fill(image, share, backend):
    mask = damage.random_pixels(image.shape, share, seed=3) & (image != 1e30)
    found, steered = textured(image, mask, backend=backend), inpaint(image, mask)
    assert found[~mask].equal(image[~mask])
    assert error(found, image, mask) <= 1.15 * error(steered, image, mask) + 1e-6 * image.median()


def test_two_tones_keep_the_steered_fill():
    page, mask = (BRICK[:64, :64] > 110), HALF[:64, :64]
    assert textured(page.float(), mask).equal(inpaint(page.float(), mask))
    assert textured(page, mask, backend="torch").equal(inpaint(page, mask, backend="torch"))
    assert not textured(page.float(), mask, tone="grey").equal(
        inpaint(page.float(), mask, tone="grey")
    )


@pytest.mark.parametrize("options", [{"preset": "textured"}, {"grain": 1}])
@pytest.mark.parametrize(
    "dtype", [torch.uint8, torch.int16, torch.uint16, torch.int64, torch.float16, torch.float32]
)
def test_every_dtype_is_filled_alike(dtype, options):
    image, mask = BRICK[:100, :100], damage.box((100, 100), 9, seed=1)
    found, expected = inpaint(image.to(dtype), mask, **options), inpaint(image, mask, **options)
    assert found.dtype == dtype and found.double()[~mask].equal(image[~mask])
    assert error(found, expected, mask) < error(inpaint(image, mask), expected, mask) / 2


@pytest.mark.parametrize("options", [{"preset": "textured"}, {"grain": 1}])
def test_nothing_depends_on_hidden_values_neighbours_threads_or_distant_holes(options):
    images, mask = CAT[:, :140, :300].float(), torch.zeros(140, 300, dtype=torch.bool)
    mask[120:135, 120:135] = True
    ignore = mask.roll((-18, 3), (0, 1))
    expected = inpaint(images, mask, ignore=ignore, **options)
    spoiled = images.masked_fill(mask | ignore, torch.nan)
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        alone = inpaint(spoiled[1], ignore=ignore, **options)
    finally:
        torch.set_num_threads(threads)
    assert alone[~ignore].equal(expected[1][~ignore]) and alone[ignore].isnan().all()
    more = mask.clone()
    more[4:9, 4:9] = True
    close(inpaint(images, more, ignore=ignore, **options)[:, mask], expected[:, mask], 1e-2)


@pytest.mark.parametrize("options", [{"preset": "textured", "passes": 1}, {"grain": 1}])
def test_damage_that_is_cut_off_stays_blank_and_autocast_changes_nothing(options):
    image, ignore = BRICK[:90, :90].float(), torch.zeros(90, 90, dtype=torch.bool)
    ignore[10:30, 10:30] = True
    mask = ignore.roll((1, 1), (0, 1)) & ignore.roll((-1, -1), (0, 1))
    mask[60:64, 60:64] = True
    layer = CHInpaint(mask, ignore=ignore, backend="torch", **options)
    with pytest.warns(UserWarning, match="touches no known pixel"):
        filled = layer(image)
        with torch.autocast("cpu"):
            assert layer(image).equal(filled)
        compiled = compiled_anew(layer, fullgraph=True, backend="aot_eager")
        assert compiled(image).equal(filled) and not inpaint(image, mask, ignore=ignore).equal(
            filled
        )
    assert not filled[mask & ignore].any()
    with pytest.raises(NotImplementedError, match="preset='steered'"):
        torch.func.jvp(CHInpaint(mask, **options), (image,), (image,))


@pytest.mark.parametrize("channel_axis", [None, 0])
def test_the_gradient_is_that_of_the_kernel(channel_axis):
    image = (CAT[:2, 100:118, 150:170] + torch.rand(2, 18, 20)).requires_grad_()
    options = {"channel_axis": channel_axis, "passes": 2}
    assert torch.autograd.gradcheck(
        lambda x: textured(x, HALF[:18, :20], **options),
        image,
        fast_mode=True,
        atol=1e-6,
        rtol=1e-4,
    )
    flat = torch.zeros(20, 20).index_fill(0, torch.tensor([0]), 1).cumsum(1).requires_grad_()
    (slope,) = torch.autograd.grad(textured(flat, HALF[:20, :20]).sum(), flat)
    assert slope.isfinite().all() and not slope[HALF[:20, :20]].any()


@pytest.mark.parametrize("options", [{"preset": "textured", "passes": 1}, {"grain": 0.5}])
def test_it_works_under_torchs_transforms(options):
    images, mask = CAT[:, 80:150, 140:210].float(), damage.box((70, 70), 5, seed=0)
    layer = CHInpaint(mask, **options)
    expected = layer(images)
    assert not expected.equal(inpaint(images, mask))
    assert torch.vmap(layer)(images).equal(expected)
    assert layer(images[:0]).shape == (0, 70, 70)
    assert compiled_anew(layer, fullgraph=True, backend="aot_eager")(images).equal(expected)
    assert damage.Inpaint(mask, **options)(images).equal(expected)
    batch = {"image": {0: torch.export.Dim("batch")}}
    exported = torch.export.export(layer, (images[:2].clone(),), dynamic_shapes=batch).module()
    leaf = images.clone().requires_grad_()
    assert exported(leaf).equal(expected)
    exported(leaf).square().sum().backward()
    assert leaf.grad.equal(torch.func.grad(lambda x: layer(x).square().sum())(images))
    assert layer.to("meta")(images.to("meta")).shape == images.shape


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"preset": "textured", "spatial_dims": 3}, "'steered'"),
        ({"preset": "textured", "tone": "labels"}, "'steered'"),
        ({"preset": "textured", "passes": 0}, "from 1"),
        ({"preset": "paper", "grain": 1}, "'steered' or 'joint' or 'textured' or 'smooth'"),
        ({"grain": 1.5}, "from 0 to 1"),
        ({"grain": float("nan")}, "finite"),
        ({"grain": 1, "spatial_dims": 1}, "spatial_dims=2"),
        ({"grain": 1, "tone": "labels"}, "drop one"),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_remedy(options, remedy):
    with pytest.raises(ValueError, match=remedy):
        CHInpaint(**options)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"preset": "textured"}, {"grain": 1}])
def test_onnx_is_refused_with_the_remedy(options):
    with pytest.raises(Exception, match="use preset='steered'"):
        torch.onnx.export(CHInpaint(HALF[:4, :4], **options).eval(), (torch.rand(4, 4),))


def test_a_long_call_reports_its_progress_and_stops_on_ctrl_c(request):
    # A process that a shell starts in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    seen = []

    def interrupt(done, total):
        seen.append((done, total))
        if len(seen) == 1:
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(5)

    with pytest.raises(KeyboardInterrupt), progress.watched_by(interrupt):
        textured(BRICK, HALF, passes=1000)  # it would outlast the test's time limit
    assert len(seen) == 1 and seen[0][0] < seen[0][1] == 16_000


def test_the_command_takes_the_preset_and_grain_and_shows_progress(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "_PATIENCE", 1e-9)
    image, mask = skimage.data.chelsea(), damage.scratches((300, 451), 8, 8, seed=0).numpy()
    Image.fromarray(image).save("cat.png")
    Image.fromarray(mask).save("mask.png")
    flags = "--mask=mask.png", "--preset=textured", "--grain=0.5"
    assert "%|" in command("inpaint", "cat.png", *flags, "-o", "out.png")
    expected = textured(image, mask, channel_axis=-1, grain=0.5)
    assert np.array_equal(Image.open("out.png"), expected)
