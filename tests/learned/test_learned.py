import numpy as np
import pytest
import skimage.data
import torch
from helpers import ROOT, checkpoints, close, field, holed, speckle
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import fill as fill_learner
from torch_ch import damage, inpaint
from torch_ch._learned import layer as layer_module
from torch_ch._learned.layer import LearnedInpaint
from torch_ch._learned.network import Refiner
from torch_ch._learned.windows import Windows, as_planes, in_blocks

WEIGHTS = ROOT / "train/weights/fill.pt"


@pytest.fixture(scope="module")
def layer():
    return LearnedInpaint(WEIGHTS).requires_grad_(False)


def decibels(filled, image, mask):
    return -10 * (filled - image)[..., mask].square().mean().log10()


def test_the_windows_are_numpys_fourier_transform_and_a_tight_frame():
    image = field(1, 64, 80)
    windows, taper = Windows(image), np.sin((np.arange(32) + 0.5) * np.pi / 32)
    spectra = windows.analyse(in_blocks(image))
    patch, taper = image[0, 16:48, 32:64].numpy(), np.outer(taper, taper)
    mean = np.average(patch, weights=taper**2)
    expected = np.abs(np.fft.rfft2((patch - mean) * taper, norm="ortho")).T ** 2
    close(windows.mean(spectra)[0, 1, 2], [[mean]], 1e-12)
    close(windows.power(windows.without_mean(spectra))[0, 1, 2], expected, 1e-12)
    inside = ..., slice(16, -16), slice(16, -16)
    close(as_planes(windows.synthesise(spectra))[inside], image[inside], 1e-12)
    other = field(*spectra.shape, seed=1)
    close((spectra * other).sum(), (image * as_planes(windows.synthesise(other))).sum(), 1e-10)


@given(st.integers(1, 5), st.integers(1, 50), st.integers(1, 50), st.integers(0, 99))
def test_it_keeps_the_guarantees_of_the_default(layer, channels, height, width, seed):
    image, mask = field(2, channels, height, width, seed=seed), holed((1, height, width), seed)[0]
    damaged = mask.expand_as(image)
    filled = layer(image.masked_fill(damaged, 1e30), mask)
    assert torch.equal(filled[~damaged], image[~damaged])
    for plane, given_plane, hole in zip(
        *(x.flatten(0, 1) for x in (filled, image, damaged)), strict=True
    ):
        assert given_plane[~hole].min() <= plane.min() <= plane.max() <= given_plane[~hole].max()
    close(layer(1e6 * image[1, -1] - 7, mask), 1e6 * filled[1, -1] - 7, 1e-2)


@pytest.mark.parametrize("name", ["brick", "camera", "astronaut"])
def test_it_beats_the_default_on_photographs_it_has_not_seen(layer, name):
    image = torch.tensor(np.atleast_3d(getattr(skimage.data, name)())[100:292, 160:352] / 255)
    image = image.permute(2, 0, 1).float()
    masks = (
        damage.random_pixels((192, 192), 0.5, seed=0),
        damage.scratches((192, 192), 12, 5, seed=0),
    )
    gains = [
        decibels(layer(image, m), image, m) - decibels(inpaint(image, m), image, m) for m in masks
    ]
    assert sum(gains) / 2 > 0.2


def test_arrays_dtypes_and_nan_are_taken_as_by_inpaint(layer):
    photo, mask = skimage.data.astronaut()[:40, 200:250], speckle(40, 50)
    filled = LearnedInpaint(WEIGHTS, channel_axis=-1)(photo, mask)
    planes = torch.tensor(photo).permute(2, 0, 1).float().masked_fill(mask, torch.nan)
    assert filled.dtype == np.uint8
    close(filled, layer(planes).permute(1, 2, 0), 0.501)
    with torch.autocast("cpu"):
        close(layer(planes).permute(1, 2, 0), filled, 0.501)
    assert LearnedInpaint(WEIGHTS).half()(planes.half()).isfinite().all()
    assert layer(planes[:0]).shape == (0, 40, 50)
    assert layer(torch.tensor([[-3e38, torch.nan, 3e38]])).isfinite().all()
    with pytest.raises(ValueError, match="NaN"):
        layer(planes, ~mask)


def test_the_gradient_is_exact():
    layer, mask = LearnedInpaint(WEIGHTS).double(), speckle(12, 14)
    image = field(12, 14).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: layer(x, mask), image, eps=1e-7, fast_mode=True)


def test_the_spectral_weights_learn_through_the_solver(monkeypatch):
    layer, image, mask = LearnedInpaint(WEIGHTS), field(32, 32).float(), speckle(32, 32)

    def gradient():
        return torch.autograd.grad(layer(image, mask).sum(), layer.network.rounds[0].step_sizes)[0]

    whole, solve = gradient(), Refiner.solve_from
    monkeypatch.setattr(Refiner, "solve_from", lambda *given: solve(*given).detach())
    assert (whole - gradient()).norm() > 0.01 * whole.norm()


def test_tiles_leave_no_seams(layer, monkeypatch):
    image = torch.tensor(skimage.data.camera()[:300, 150:330] / 255).float()
    mask = damage.scratches(image.shape, 12, 6, seed=0)
    whole = layer(image, mask)
    monkeypatch.setattr(layer_module, "_TILE", 96)
    close(layer(image, mask), whole, 2 / 255)


def test_a_large_call_has_the_result_and_gradient_of_a_small_one(layer, monkeypatch):
    image, mask = field(3, 40, 40).requires_grad_(), speckle(3, 40, 40)
    mask[1] = False
    monkeypatch.setattr(layer_module, "_TILE", 40)
    found = []
    for limit in (10**6, 0):
        monkeypatch.setattr(layer_module, "_LARGE", limit)
        filled = layer(image, mask)
        found.append((filled, torch.autograd.grad(filled.square().sum(), image)[0]))
    torch.testing.assert_close(*found)


def test_a_tile_may_lie_within_a_hole(layer, monkeypatch):
    monkeypatch.setattr(layer_module, "_TILE", 32)
    monkeypatch.setattr(layer_module, "_MARGIN", 16)
    image = torch.linspace(0, 1, 140).expand(20, -1).clone()
    close(layer(image.index_fill(1, torch.arange(10, 100), torch.nan)), image, 0.1)


def test_weights_that_do_not_fit_are_refused(tmp_path):
    torch.save({"weight": torch.zeros(1)}, tmp_path / "other.pt")
    with pytest.raises(ValueError, match=r"other.pt does not fit.*train/fill.py"):
        LearnedInpaint(weights=tmp_path / "other.pt")
    with pytest.raises(ValueError, match="is not a file"):
        LearnedInpaint(weights="photos")


@pytest.mark.parametrize("solver", [True, False])
def test_the_recipe_trains_on_a_folder_without_labels(train, tmp_path, solver):
    (tmp_path / "photos/more").mkdir(parents=True)
    Image.fromarray(skimage.data.brick()[:90, :70]).save(tmp_path / "photos/a.png")
    Image.fromarray(skimage.data.chelsea()[:60, :80]).save(tmp_path / "photos/more/b.jpg")
    flags = "--data.folder=photos", "--data.crops_per_epoch=12", f"--model.solver={solver}"
    with pytest.raises(SystemExit, match=r"a\.png: it is smaller than a crop of 96"):
        train("fit", "fill", *flags, script=fill_learner)
    flags += "--data.crop=32", "--trainer.check_val_every_n_epoch=1", "--trainer.max_epochs"
    train("fit", "fill", *flags, 1, script=fill_learner)
    first = LearnedInpaint(weights="runs/fill/weights.pt").state_dict()
    train("fit", "fill", *flags, 3, "--ckpt_path", checkpoints(tmp_path)[0], script=fill_learner)
    for name, value in LearnedInpaint(weights="runs/fill/weights.pt").state_dict().items():
        assert not torch.equal(value, first[name]), f"{name} is not trained"
