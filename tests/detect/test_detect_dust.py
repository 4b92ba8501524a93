"""The dust detector, its command and its recipe."""

from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from helpers import checkpoints, command
from PIL import Image, ImageDraw
from scipy import ndimage

import dust as dust_learner
import muon
from benchmarks import skin as drawn
from dust_examples import DustyCrops
from torch_ch import inpaint
from torch_ch._detect import dust
from torch_ch._detect.dust import network as dust_network
from torch_ch._detect.dust.network import DustNetwork
from torch_ch._files import formats
from torch_ch._files.page import Page
from torch_ch.damage import detect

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


def test_the_polarity_chooses_between_light_and_dark_dust():
    halves = [dusty(PHOTO // 2 + 70, ink)[1][..., 1] for ink in (255, 0)]
    for polarity, wanted in (("light", [True, False]), ("dark", [False, True])):
        mask = detect(np.hstack(halves), "dust", polarity=polarity)
        assert [half.mean() > 0.01 for half in np.hsplit(mask, 2)] == wanted
        assert min(half.sum() for half in np.hsplit(mask, 2)) < 20


def largest_erased(image, mask):
    changed = np.abs(inpaint(image, mask, channel_axis=-1) - image.astype(float)).max(-1) > 16
    return np.bincount(ndimage.label(changed, np.ones((3, 3)))[0][changed], minlength=1).max()


@pytest.mark.parametrize("name", ["camera", "coffee", "moon", "rocket"])
def test_no_object_of_a_clean_picture_is_erased(name):
    image = np.atleast_3d(getattr(skimage.data, name)())
    assert largest_erased(image, detect(image, "dust", channel_axis=-1)) < 100


@pytest.mark.parametrize("box", [(300, 40, 326, 58), (420, 90, 432, 130)])
def test_the_dust_of_a_print_does_not_condemn_a_small_object(box):
    picture = Image.fromarray(skimage.data.camera()[:400, :480, None].repeat(3, 2))
    ImageDraw.Draw(picture).ellipse(box, (30, 30, 30))
    scan = np.array(picture)
    scan[200:, 240:] = dusty(scan[200:, 240:], 0)[1]
    mask = detect(scan, "dust", channel_axis=-1)
    assert mask[200:, 240:].mean() > 0.005 and not mask[box[1] : box[3], box[0] : box[2]].any()


@pytest.mark.parametrize("seed", range(3))
def test_a_fine_scan_of_a_wall_loses_a_soft_hair_and_keeps_its_mortar(seed):
    random, side = np.random.default_rng(seed), 400
    rows, columns = np.indices((side, side))
    joints = ((rows + columns // 2) % 130 < 14) | ((columns + 20 * seed) % 110 < 9)
    hair = ndimage.gaussian_filter(drawn.hairs(random, 130, 1, 7), 1.5)
    opacity = np.pad(hair, (135, 135))
    wall = 130 + 45 * ndimage.gaussian_filter(joints.astype(float), 2.5)
    scan = wall * (1 - 0.7 * opacity) + random.normal(0, 4, wall.shape)
    mask = detect(scan, "dust")
    assert mask[opacity > 0.5].mean() > 0.9 and mask[joints & (opacity == 0)].mean() < 0.01


def test_wide_soft_dust_is_found_on_a_sharp_picture():
    clean = np.tile(skimage.data.camera()[:160, 330:], (4, 4))
    opacity = np.zeros(clean.shape)
    opacity[40::130, 50::150] = 1
    opacity = ndimage.gaussian_filter(ndimage.binary_dilation(opacity, iterations=11) * 0.8, 2.5)
    assert detect(clean * (1 - opacity), "dust")[opacity > 0.4].mean() > 0.9


def test_implausibly_much_dust_is_warned_of():
    specks = ndimage.binary_dilation(np.random.default_rng(0).random((128, 128)) < 0.02)
    with pytest.warns(UserWarning, match="far more than dust usually covers"):
        detect(np.where(specks, 255, PHOTO[:128, :128, 1] // 2), "dust")


@pytest.mark.parametrize(
    ("name", "least"), [("bricks", 39), ("wall", 35.3), ("sky", 43), ("pine", 42.7)]
)
def test_real_negatives_come_closer_to_their_infrared_cleaning(data, name, least):
    scan, clean = (
        np.array(Image.open(data / f"real/negatives/{name}.{x}.png")) for x in ("dusty", "clean")
    )
    restored = inpaint(scan, detect(scan, "dust", channel_axis=-1), channel_axis=-1)
    assert 10 * np.log10(255**2 / error(restored, clean)) > least


def test_a_lone_fibre_leaves_a_real_negative(data):
    scan, clean = (np.array(Image.open(data / f"real/fibre/{x}.png")) for x in ("dusty", "clean"))
    restored = inpaint(scan, detect(scan, "dust", channel_axis=-1), channel_axis=-1)
    assert 10 * np.log10(error(scan, clean) / error(restored, clean)) > 6.7


@pytest.mark.parametrize(("seed", "width", "strength"), [(0, 4, 0.9), (1, 6, 0.5), (2, 3, 0.7)])
def test_a_lone_fibre_leaves_a_dull_fine_scan(seed, width, strength):
    random = np.random.default_rng(seed)
    opacity = strength * ndimage.gaussian_filter(
        np.pad(drawn.hairs(random, 160, 1, width), 120), 1.2
    )
    ground = 120 + ndimage.zoom(PHOTO[:100, 60 * seed :, 1][:, :100] / 4, 4)
    mask = detect(ground * (1 - opacity) + random.normal(0, 2.5, ground.shape), "dust")
    assert mask[opacity > strength / 2].mean() > 0.9 and mask[opacity < 1e-4].mean() < 0.002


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
    scan, sizes = np.tile(dusty(PHOTO, 255)[1][:96, :, 1], 7), []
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
    monkeypatch.setattr(dust, "TUNING", dust.TUNING._replace(most_rotations=1))
    whole = detect(scan, "dust")
    monkeypatch.setattr(dust, "TUNING", dust.TUNING._replace(large=1000))
    sampled, truth = detect(scan, "dust"), np.tile(dusty(PHOTO, 0)[2] > 0, (2, 2))
    assert sampled[whole & truth].mean() > 0.95 and sampled[~truth].sum() <= whole[~truth].sum()
    closely = dust._signs_at_full_size(torch.from_numpy(scan)[None] / 255, (1, -1))
    assert set(closely) == {1 if ink else -1 for ink in inks}


def test_the_first_call_may_come_in_any_mode_and_draws_no_random_number():
    scan, state = torch.from_numpy(dusty(PHOTO, 255)[1][:64, :64, 1]), torch.get_rng_state()
    dust_network.trained.cache_clear()
    with torch.inference_mode(), torch.autocast("cpu"):
        first = detect(scan, "dust")
    assert torch.equal(first, detect(scan, "dust")) and torch.equal(state, torch.get_rng_state())
    assert sum(x.stat().st_size for x in Path(dust.__file__).parent.glob("*.pt")) < 500_000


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


def test_the_command_takes_a_polarity(scans):
    for polarity, found in (("light", True), ("dark", False)):
        flags = "--detect=dust", "--polarity", polarity, "--overwrite"
        printed = command("inpaint", "scans/a.png", "-o", "a.png", *flags)
        assert ("No damage was found" not in printed) == found


@pytest.mark.parametrize(
    ("name", "channels", "first", "again"),
    [
        ("a.png", 3, [], []),
        ("a.png", 3, ["--format=tif"], ["--format=tif"]),
        ("a.png", 3, ["--format=tif"], []),
        ("a.tif", 2, [], []),
        ("a.tif", 4, [], []),
        ("a.tif", 6, [], []),
    ],
)
def test_a_saved_mask_gives_the_same_result_again(tmp_path, name, channels, first, again):
    image = np.dstack([PHOTO // 2 + 20] * 2)[..., :channels]
    image[:, 40, 0] = image[90, :, 1] = image[150] = 255
    formats.write([Page(image)], source := tmp_path / name)
    out, second = tmp_path / "out", tmp_path / "again"
    command("inpaint", source, "--detect=lines", "-o", f"{out}/", "--save-mask", *first)
    command("inpaint", source, "--mask", out, "-o", f"{second}/", *again)
    one, two = (formats.read(min(x.iterdir()), 10**6)[0].colour for x in (out, second))
    assert np.array_equal(one, two) and np.array_equal(one != image, image == 255)


def test_a_coloured_stroke_on_a_saved_mask_marks_every_channel(scans):
    image = PHOTO // 2 + 20
    image[:, 40, 0] = 255
    Image.fromarray(image).save("a.png")
    command("inpaint", "a.png", "--detect=lines", "-o", "out.png", "--save-mask")
    mask, expected = read("out.png.mask.png"), image == 255
    mask[20:30, 60:70], expected[20:30, 60:70] = (255, 0, 0), True
    mask[50:, 50:], expected[50:, 50:] = 255, True
    Image.fromarray(mask).save("edited.png")
    command("inpaint", "a.png", "--mask=edited.png", "-o", "again.png")
    assert np.array_equal(read("again.png"), inpaint(image, expected, channel_axis=-1))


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
        ("--detect dirt", 2, "'dust', 'hair', 'lines', 'pixels'"),
        ("--sensitivity 0.8", 2, "belongs to --detect"),
        ("--polarity dark", 2, "belongs to --detect"),
        ("--detect dust --polarity black", 2, "'light', 'dark', 'both'"),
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
