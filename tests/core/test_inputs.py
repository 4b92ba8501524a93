"""Shapes, dtypes and strides that work, and input that is refused."""

import numpy as np
import pytest
import torch
from helpers import close, field, speckle
from PIL import Image

from torch_ch import evolve, free_energy, inpaint
from torch_ch._stepping import operator
from torch_ch._stepping import plan as stepping

IMAGE, MASK = field(2, 3, 6, 7, dtype=torch.float32), speckle(6, 7)


@pytest.fixture(params=["steered", "smooth", "multiscale", "paper"])
def options(request, backend):
    short = {"steps": 2} if request.param in ("multiscale", "paper") else {}
    return {"preset": request.param, "backend": backend} | short


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"mask": torch.zeros(7, 6)}, ValueError, r"\(7, 6\).*\(2, 3, 6, 7\)"),
        ({"mask": torch.zeros(3, 6, 7)}, ValueError, r"\(3, 6, 7\)"),
        ({"mask": torch.zeros(7)}, ValueError, "spatial shape"),
        ({"mask": torch.full((6, 7), 0.5)}, ValueError, "threshold"),
        ({"mask": torch.full((6, 7), torch.nan)}, ValueError, "NaN"),
        ({"mask": "scratch.png"}, TypeError, "mask"),
        (
            {"image": IMAGE.index_fill(0, torch.tensor(1), torch.inf)},
            ValueError,
            r"\(1, 0\).*infinite",
        ),
        ({"image": IMAGE.index_fill(3, torch.tensor(0), torch.nan)}, ValueError, "NaN"),
        ({"image": IMAGE.cfloat()}, TypeError, "real"),
        ({"image": [[1.0]]}, TypeError, "NumPy"),
        ({"image": torch.zeros(7)}, ValueError, "spatial_dims"),
        ({"image": IMAGE.byte(), "mask": None}, ValueError, "pass a mask"),
        ({"dt": 0}, ValueError, "dt"),
        ({"dt": torch.tensor(-1.0)}, ValueError, "dt"),
        ({"epsilon": (1.0, float("nan"))}, ValueError, "epsilon"),
        ({"epsilon": "wide"}, TypeError, "epsilon"),
        ({"epsilon": (1, 2, 3), "steps": (1, 2)}, ValueError, "each stage"),
        ({"steps": -1}, ValueError, "steps"),
        ({"steps": 1.5}, TypeError, "steps"),
        ({"fidelity": -1}, ValueError, "fidelity"),
        ({"fidelity": -torch.ones(6, 7)}, ValueError, "fidelity"),
        ({"initial_guess": torch.full((6, 7), torch.nan)}, ValueError, "initial_guess"),
        ({"value_range": (1, 1)}, ValueError, "value_range"),
        ({"channel_axis": 4}, ValueError, "channel_axis"),
        ({"spatial_dims": 4}, ValueError, "spatial_dims"),
        ({"preset": "best"}, ValueError, "'auto', 'paper'"),
        ({"scheme": "zebra"}, ValueError, "red_black"),
        ({"backend": "gpu"}, ValueError, "native"),
        ({"tone": "sepia"}, ValueError, "binary"),
        ({"passes": 0}, ValueError, "passes"),
        ({"spacing": (1, 0)}, ValueError, "spacing"),
        ({"spacing": (1, 2, 3)}, ValueError, "spacing"),
        ({"spacing": (1, 1e6)}, ValueError, "spacing"),
        ({"ignore": torch.zeros(7, 6)}, ValueError, "ignore"),
        ({"ignore": torch.full((6, 7), 0.5)}, ValueError, "ignore"),
        ({"scheme": "unsplit", "backend": "native"}, ValueError, "unsplit"),
        ({"stop_tolerance": 0}, ValueError, "stop_tolerance"),
        ({"return_history": True}, ValueError, "return_info"),
    ],
)
def test_bad_input_is_refused(options, changes, error, words):
    if "steps" not in options and changes.keys() & set(stepping.OPTIONS):
        error, words = ValueError, "initial_guess|needs preset='paper' or 'multiscale'"
    with pytest.raises(error, match=words):
        inpaint(**{"image": IMAGE, "mask": MASK} | options | changes)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fidelity": 1.0}, "target"),
        ({"dx": (1, 2, 3)}, "dx"),
        ({"dx": 0}, "dx"),
        ({"target": torch.zeros(5)}, "broadcast"),
        ({"phi": IMAGE / 0}, "infinite"),
        ({"phi": 2 * IMAGE, "mobility": "degenerate"}, r"within \[-1, 1\]"),
        ({"scheme": "unsplit", "potential": "logarithmic"}, "does not support"),
        ({"mobility": "high"}, "degenerate"),
    ],
)
def test_evolve_refuses_bad_input(changes, words):
    with pytest.raises(ValueError, match=words):
        evolve(**{"phi": IMAGE, "epsilon": 1.0, "dt": 0.1} | changes)


def test_logarithmic_energy_needs_its_domain():
    with pytest.raises(ValueError, match="within"):
        free_energy(2 * IMAGE, epsilon=1.0, potential="logarithmic")


def test_mask_forms(options):
    masks = speckle(2, 6, 7)
    expected = torch.stack([inpaint(*pair, **options) for pair in zip(IMAGE, masks, strict=True)])
    for mask in (
        masks,
        masks[:, None],
        masks.numpy(),
        255 * masks.byte(),
        -masks.int(),
        2.0 * masks,
    ):
        close(inpaint(IMAGE, mask, **options), expected, 1e-4)
    close(inpaint(IMAGE.masked_fill(masks[:, None], torch.nan), **options), expected, 1e-4)
    last = inpaint(IMAGE.movedim(1, -1), masks, channel_axis=-1, **options)
    close(last.movedim(-1, 1), expected, 1e-4)
    rows = masks[:, None, :, 1:2]
    close(inpaint(IMAGE, rows, **options), inpaint(IMAGE, rows.repeat(1, 3, 1, 7), **options), 0)


def test_pillows_true_is_255(options):
    mask = np.asarray(Image.fromarray(255 * MASK.numpy().astype(np.uint8)).convert("1"))
    assert mask.view(np.uint8).max() == 255
    assert torch.equal(inpaint(IMAGE, mask, **options), inpaint(IMAGE, MASK, **options))


def test_under_the_mask_is_never_read_and_input_never_written(options):
    expected = inpaint(IMAGE, MASK, **options)
    for value in (torch.nan, torch.inf, -1e30):
        image, mask = IMAGE.masked_fill(MASK, value), MASK.clone()
        before = image.clone()
        assert torch.equal(inpaint(image, mask, **options), expected)
        torch.testing.assert_close((image, mask), (before, MASK), equal_nan=True, atol=0, rtol=0)


def test_any_strides(options):
    array = IMAGE.numpy()
    views = (IMAGE.transpose(0, 1), IMAGE.mT.contiguous().mT, IMAGE[:1].expand(17, -1, -1, -1))
    views += (
        np.asfortranarray(array),
        array[::-1, :, ::-1],
        array.astype(">f4"),
        np.broadcast_to(array, array.shape),
    )
    for view in views:
        result = inpaint(view, MASK, **options)
        assert type(result) is type(view)
        close(
            result, inpaint(torch.tensor(np.array(view.tolist(), np.float32)), MASK, **options), 0
        )


@pytest.mark.parametrize("shape", [(0, 4, 5), (2, 0, 5), (1, 1), (1, 9), (9, 1), (17, 2, 2)])
def test_small_and_empty_shapes(options, shape):
    image = torch.full(shape, 0.5, requires_grad=True)
    result, info = inpaint(image, speckle(*shape), return_info=True, **options)
    result.sum().backward()
    assert result.shape == image.grad.shape == shape
    assert result.isfinite().all()
    assert info.iterations.shape == info.residual.shape == shape[:-2]
    assert info.backend == options["backend"]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_float32(options, dtype):
    image = IMAGE.to(dtype)
    assert torch.equal(
        inpaint(image, MASK, **options), inpaint(image.float(), MASK, **options).to(dtype)
    )


@pytest.mark.parametrize(
    "dtype", ["uint8", "int8", "int16", "uint16", "int32", "uint32", "int64", "uint64"]
)
def test_integers_are_rounded_and_do_not_wrap(options, dtype):
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    image = np.where(IMAGE > 0, np.array(high, dtype), np.array(low, dtype))
    result = inpaint(image, MASK, value_range=(low, high), **options)
    exact = inpaint(image.astype(float), MASK, value_range=(low, high), **options)
    assert result.dtype == dtype
    close(result.astype(float), exact.clip(low, high), 0.5 + 1e-4 * (high - low))


def test_batch_neighbours_and_chunks_do_not_matter(options, monkeypatch):
    image, masks = field(5, 7, 6, 7), speckle(5, 1, 6, 7)
    image[0] = image[0].sign()
    image.requires_grad_()
    alone = torch.stack([inpaint(x, m, **options) for x, m in zip(image, masks, strict=True)])
    monkeypatch.setattr(operator, "_chunk_cells", lambda *args, **kwargs: 42 * 16)
    together = inpaint(image, masks, **options)
    close(together, alone, 1e-9)
    close(*(torch.autograd.grad(x.square().sum(), image)[0] for x in (together, alone)), 1e-8)


@pytest.mark.parametrize(("value_range", "middle"), [(None, 0), ((-2, 6), 2)])
def test_an_image_without_known_pixels_is_mid_range(options, value_range, middle):
    image, masks = IMAGE.double(), speckle(2, 3, 6, 7)
    masks[1] = True
    with pytest.warns(UserWarning, match="no known pixel") as caught:
        result = inpaint(image, masks, value_range=value_range, **options)
    assert len(caught) == 1
    assert (result[1] == middle).all()
    close(result[0], inpaint(image[0], masks[0], value_range=value_range, **options), 1e-8)


def test_paper_preset_warns_outside_its_range():
    with pytest.warns(UserWarning, match="value_range"):
        inpaint(255 * IMAGE.abs(), MASK, preset="paper")


def test_a_masked_array_carries_its_damage():
    masked = np.ma.array(IMAGE[0, 0].numpy(), mask=MASK.numpy())
    close(inpaint(masked), inpaint(IMAGE[0, 0], MASK), 0)
