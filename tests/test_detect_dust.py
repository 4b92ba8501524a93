"""The dust detector, its command and its recipe."""

import numpy as np
import pytest
import skimage.data
import torch
from helpers import checkpoints, command
from PIL import Image, ImageDraw
from scipy import ndimage

from torch_ch import inpaint
from torch_ch._detect import dust, dust_network
from torch_ch._detect.dust_network import DustNetwork
from torch_ch.damage import detect
from torch_ch.training._dust import learner as dust_learner
from torch_ch.training._dust import muon
from torch_ch.training._dust.examples import DustyCrops

PHOTO = skimage.data.rocket()[100:300, 60:300]


def dusty(image, ink, zoom=1):
    """Specks and a hair that are drawn otherwise than those of training, and their opacity."""
    canvas = Image.new("L", (4 * 240, 4 * 200))
    pen = ImageDraw.Draw(canvas)
    for x, y, radius in np.random.default_rng(0).uniform((0, 0, 4), (960, 800, 10), (40, 3)):
        pen.ellipse((x - radius, y - radius, x + radius, y + radius), 230)
    pen.arc((100, 80, 500, 400), 200, 340, 230, 6)
    size = 240 * zoom, 200 * zoom
    image = np.asarray(Image.fromarray(image).resize(size, Image.Resampling.BICUBIC))
    opacity = np.asarray(canvas.resize(size, Image.Resampling.BILINEAR))[..., None] / 255
    return image, (image + opacity * (float(ink) - image)).round().astype("u1"), opacity[..., 0]


def error(image, clean):
    return np.square(image - clean.astype(float)).mean()


@pytest.mark.parametrize("zoom", [1, 3])
@pytest.mark.parametrize(("photo", "ink"), [(PHOTO, 255), (PHOTO // 2 + 120, 0)])
def test_light_and_dark_dust_goes(photo, ink, zoom):
    clean, scan, opacity = dusty(photo, ink, zoom)
    mask = detect(scan, "dust", channel_axis=-1)
    assert (mask == mask[..., :1]).all()
    assert error(inpaint(scan, mask, channel_axis=-1), clean) < error(scan, clean) / 6
    assert mask[~ndimage.binary_dilation(opacity > 0, iterations=zoom)].mean() < 0.002


def test_sensitivity_adds_marks():
    scan = dusty(skimage.data.astronaut()[:200, 100:340], 255)[1]
    low, usual, high = (detect(scan, "dust", sensitivity=x, channel_axis=2) for x in (0, 0.5, 1))
    assert usual[low].mean() > 0.9 and high[usual].mean() > 0.9
    assert low.sum() < usual.sum() < high.sum()


def test_the_grain_of_a_flat_picture_is_no_dust():
    grain = np.random.default_rng(0).normal(140, 1.5, (150, 150)).round().astype("u1")
    assert not detect(grain, "dust").any()


@pytest.mark.parametrize("mode", ["1", "L"])
def test_a_page_loses_its_specks_and_keeps_its_print(mode):
    page = Image.new(mode, (420, 200), "white")
    words = "Any disclaimer, the term of this\npatent is extended by 0 days."
    ImageDraw.Draw(page).text((10, 10), words, "black", font_size=28)
    scan = np.array(page.convert("L"))
    scan[150:154, 100:104] = 0
    mask = detect(scan, "dust")
    assert mask[150:154, 100:104].all() and not mask[:140].any()


def test_a_large_scan_goes_through_in_tiles_without_seams(monkeypatch):
    scan, sizes = np.tile(dusty(PHOTO, 255)[1][:96, :, 1], 5), []
    hook = dust_network.trained(torch.device("cpu")).register_forward_pre_hook
    with hook(lambda _, given: sizes.append(given[0].shape[-1])):
        tiled = detect(scan, "dust")
    monkeypatch.setattr(dust_network, "in_tiles", lambda function, planes, **_: function(planes))
    assert max(sizes) < scan.shape[1] / 2
    assert (tiled != detect(scan, "dust")).sum() < 0.01 * tiled.sum()


@pytest.mark.parametrize("inks", [(255, 255), (0, 0), (0, 255)])
@pytest.mark.slow
def test_a_large_scan_is_searched_for_the_dust_that_it_has(monkeypatch, inks):
    scan = np.hstack([np.tile(dusty(PHOTO // 2 + 70, ink)[1][..., 1], (2, 1)) for ink in inks])
    monkeypatch.setattr(dust, "_MOST_LOOKS", 1)
    whole = detect(scan, "dust")
    monkeypatch.setattr(dust, "_LARGE", 1000)
    sampled, truth = detect(scan, "dust"), np.tile(dusty(PHOTO, 0)[2] > 0, (2, 2))
    assert sampled[whole & truth].mean() > 0.95 and sampled[~truth].sum() <= whole[~truth].sum()
    assert dust._worth_a_close_look(torch.from_numpy(scan)[None] / 255) == (255 in inks, 0 in inks)


def test_the_first_call_may_come_in_any_mode_and_draws_no_random_number():
    scan, state = torch.from_numpy(dusty(PHOTO, 255)[1][:64, :64, 1]), torch.get_rng_state()
    dust_network.trained.cache_clear()
    with torch.inference_mode(), torch.autocast("cpu"):
        first = detect(scan, "dust")
    assert torch.equal(first, detect(scan, "dust")) and torch.equal(state, torch.get_rng_state())
    assert dust_network.WEIGHTS.stat().st_size < 500_000


@pytest.fixture
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scans").mkdir()
    clean, scan, _ = dusty(PHOTO, 255)
    Image.fromarray(scan).save("scans/a.png")
    Image.fromarray(scan[..., 1].astype("u2") * 257).save("scans/b.tif")
    return clean, scan


def read(path):
    return np.array(Image.open(path))


def test_a_folder_is_cleaned_and_an_edited_mask_runs_again(scans):
    clean, scan = scans
    assert "--detect" in command("inpaint", "scans", "-o", "out", status=1)
    command("inpaint", "scans", "--detect", "dust", "-o", "out", "--save-mask", "--compare")
    first, mask = read("out/a.png"), read("out/a.png.mask.png")
    assert error(first, clean) < error(scan, clean) / 6
    assert error(read("out/b.tif") / 257, clean[..., 1]) < error(scan, clean) / 6
    assert np.array_equal(first[mask == 0], scan[mask == 0]) and read("out/a.png.compare.png").any()
    mask[:, 120:] = 0
    Image.fromarray(mask).save("out/a.png.mask.png")
    command("inpaint", "scans", "--mask", "out", "-o", "out", "--overwrite")
    assert np.array_equal(read("out/a.png"), inpaint(scan, mask, channel_axis=-1))


def test_detection_adds_to_a_mask_and_leaves_nodata(scans):
    raster = PHOTO[..., 1].astype(np.float32)
    raster[40], raster[90, 70], raster[120], raster[:, :9] = 0, 5000, -9999, np.nan
    np.save("raster.npy", raster)
    Image.fromarray(np.arange(200)[:, None].repeat(240, 1) != 7).save("known.png")
    flags = "--detect=lines,pixels", "--nodata=-9999", "--mask=known.png", "--invert-mask"
    command("inpaint", "raster.npy", *flags, "-o", "out.npy", "--save-mask")
    assert (read("out.npy.mask.png")[:, 9:] > 0).all(1).nonzero()[0].tolist() == [7, 40]
    result = np.load("out.npy")
    assert result[90, 70] < 255 and np.array_equal(result[100:150, :9], raster[100:150, :9], True)
    assert (result[120, 9:] == -9999).all()


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--detect dirt", 2, "'dust', 'lines', 'pixels'"),
        ("--sensitivity 0.8", 2, "belongs to --detect"),
        ("--detect dust --sensitivity 80", 2, "0<=x<=1"),
        ("--detect dust --sensitivity nan", 2, "sensitivity"),
        ("--detect dust --invert-mask", 1, "no mask to swap"),
    ],
)
def test_mistakes_on_the_command_line_are_named(scans, tmp_path, flags, status, message):
    assert message in command(
        "inpaint", "scans/a.png", "-o", "x.png", *flags.split(), status=status
    )
    assert not (tmp_path / "x.png").exists()


def test_muons_step_has_the_gradients_singular_vectors():
    matrix = torch.randn(12, 40)
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    values = left.T @ muon.orthogonalised(matrix) @ right.T
    assert (values - values.diag().diag()).abs().max() < 1e-4
    assert ((values.diag() - 1).abs() < 0.35).all()


def test_an_example_marks_where_its_scan_is_lighter(tmp_path):
    Image.fromarray(np.full((64, 64), 128, "u1")).save(tmp_path / "grey.png")
    data = DustyCrops(tmp_path, crop=48, batch_size=40)
    data.setup("fit")
    scans, damaged, cost = next(iter(data.train_dataloader()))
    lighter = scans - scans.flatten(1).median(1).values[:, None, None]
    assert (
        lighter[(damaged > 0) & (cost > 2)].mean() > 0.15 > 5 * lighter[damaged == 0].mean().abs()
    )


@pytest.mark.slow
def test_the_recipe_makes_weights_from_a_folder(train, scans, tmp_path):
    (tmp_path / "traced").mkdir()
    flags = "--data.folder=scans", "--data.traced=traced", "--data.crops_per_epoch=24"
    with pytest.raises(SystemExit, match="traced holds no masks"):
        train("fit", "dust", *flags, script=dust_learner)
    Image.fromarray(dusty(PHOTO, 255, 3)[2] > 0.5).save("traced/film.png")
    flags += "--data.crop=32", "--trainer.check_val_every_n_epoch=1", "--trainer.max_epochs"
    train("fit", "dust", *flags, 1, script=dust_learner)
    first, network = torch.load("runs/dust/weights.pt"), DustNetwork()
    train("fit", "dust", *flags, 2, "--ckpt_path", checkpoints(tmp_path)[0], script=dust_learner)
    network.load_state_dict(torch.load("runs/dust/weights.pt"))
    for name, value in network.state_dict().items():
        assert value.isfinite().all() and not torch.equal(value, first[name]), name
