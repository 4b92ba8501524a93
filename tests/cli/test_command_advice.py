"""Rims, linear light, alpha, empty bands and missing slices, through the command."""

import cv2
import numpy as np
import pytest
import skimage.data
import tifffile
from helpers import command, field
from PIL import Image
from scipy import ndimage

from torch_ch import damage, inpaint

CAT = skimage.data.chelsea()[20:276, 100:356]


@pytest.fixture
def restore(tmp_path, monkeypatch):
    """Returns the output's pixels, and what the command printed."""
    monkeypatch.chdir(tmp_path)

    def run(image, *flags, mask=None, name="in.png", **tags):
        if name.endswith(".tif"):
            tifffile.imwrite(name, image, **tags)
        else:
            (image if isinstance(image, Image.Image) else Image.fromarray(image)).save(name)
        if mask is not None:
            Image.fromarray(mask).save("mask.png")
            flags += ("--mask", "mask.png")
        said = command("inpaint", name, "-o", f"out-{name}", "--overwrite", *flags)
        if name.endswith(".tif"):
            return tifffile.imread(f"out-{name}"), said
        with Image.open(f"out-{name}") as out:
            return np.array(out.convert("RGBA") if out.has_transparency_data else out), said

    return run


def test_a_fringe_is_pointed_out_until_the_mask_covers_it(restore):
    turned = cv2.warpAffine(CAT, cv2.getRotationMatrix2D((128, 128), 12, 1), (256, 256))
    assert "--dilate" in restore(turned, "--mask-color", "black")[1]
    assert "warning" not in restore(turned, "--mask-color", "black", "--dilate", 1)[1]


def test_a_glow_is_pointed_out_until_the_mask_covers_it(restore):
    y, x = np.mgrid[:256, :256]
    glow = 400 * np.exp(-((y % 64 - 30) ** 2 + (x % 64 - 30) ** 2) / 18)
    image = np.clip(0.7 * CAT + glow[..., None], 0, 255).astype(np.uint8)
    assert "--dilate" in restore(image, "--dilate", 1, mask=glow > 150)[1]
    assert "warning" not in restore(image, "--dilate", 5, mask=glow > 150)[1]


@pytest.mark.parametrize("name", ["astronaut", "camera", "brick", "text", "rocket"])
def test_ordinary_masks_draw_no_warning(restore, name):
    image = getattr(skimage.data, name)()[:170, :300]
    for mask in (damage.scratches((170, 300), 6, 4, seed=0), damage.box((170, 300), 40, seed=0)):
        for paint in (None, 0, 255):
            painted = image.copy()
            painted[mask] = image[mask] if paint is None else paint
            assert "warning" not in restore(painted, mask=mask.numpy())[1]


def test_blots_in_linear_light_are_pointed_out(restore):
    light = np.exp(skimage.data.astronaut() / 255 * 9).astype(np.float32)
    options = {"mask": damage.scratches((512, 512), 20, 7, seed=0).numpy(), "name": "in.tif"}
    assert "--tone log" in restore(light, photometric="rgb", **options)[1]
    filled, said = restore(light, "--tone", "log", photometric="rgb", **options)
    assert np.array_equal(filled, inpaint(light, options["mask"], channel_axis=-1, tone="log"))
    assert "warning" not in said + restore(np.log(light), photometric="rgb", **options)[1]


def test_a_soft_eraser_leaves_no_ring_with_alpha_fill(restore):
    y, x = np.mgrid[:256, :256]
    opacity = np.clip((np.hypot(y - 100, x - 120) - 14) / 8, 0, 1)
    image = np.dstack([CAT * (opacity[..., None] > 0), 255 * opacity]).round().astype(np.uint8)
    assert "--alpha fill" in restore(image, "--mask-alpha")[1]
    filled, said = restore(image, "--mask-alpha", "--alpha", "fill")
    under = inpaint(CAT, image[..., 3] < 255, channel_axis=-1)
    expected = Image.alpha_composite(Image.fromarray(under).convert("RGBA"), Image.fromarray(image))
    assert "warning" not in said and (filled[..., 3] == 255).all()
    assert abs(filled - 1.0 * np.array(expected)).max() <= 1


@pytest.mark.parametrize("form", ["RGBA", "LA", "P", "16 bits"])
def test_lettering_that_runs_off_a_sticker_goes_with_alpha_fill(restore, form):
    clean, text = np.zeros((96, 256, 4), np.uint8), np.zeros((96, 256), np.uint8)
    clean[..., 2] = 255  # a hidden colour, which must not show
    cv2.circle(clean, (50, 48), 40, (240, 200, 60, 255), -1)
    for left in range(24, 200, 28):  # a row of Es, as OpenCV's versions differ in their fonts
        text[30:60, left : left + 4] = 255
        text[np.r_[30:34, 43:47, 56:60], left : left + 18] = 255
    image = np.where(text[..., None] > 0, np.uint8([20, 20, 20, 255]), clean)
    options, unit = {"mask": ndimage.binary_dilation(text)}, 1
    if form == "16 bits":
        unit, options = 257, options | {"name": "in.tif", "extrasamples": ["unassalpha"]}
        given = image.astype(np.uint16) * unit
    elif form == "P":
        given = Image.fromarray(image).quantize(3)
    else:
        given = Image.fromarray(image).convert(form)
        clean = np.array(Image.fromarray(clean).convert(form).convert("RGBA"))
    kept, said = restore(given, **options)
    assert "--alpha fill" in said and np.array_equal(kept[..., 3] / unit, image[..., 3])
    filled, said = restore(given, "--alpha", "fill", **options)
    assert (
        "warning" not in said and ((filled[..., 3] / unit > 127) != clean[..., 3] / 255).sum() < 20
    )
    assert abs(filled[filled[..., 3] > 0, :3] / unit - clean[48, 50, :3]).max() <= 2
    assert np.array_equal(filled[~options["mask"]], kept[~options["mask"]])


def test_alpha_fill_changes_nothing_in_an_opaque_picture(restore):
    mask = damage.scratches((256, 256), 6, 4, seed=0).numpy()
    expected = restore(CAT, mask=mask)[0]
    assert np.array_equal(restore(CAT, "--alpha", "fill", mask=mask)[0], expected)
    opaque = restore(Image.fromarray(CAT).convert("RGBA"), "--alpha", "fill", mask=mask)[0]
    assert np.array_equal(opaque[..., :3], expected) and (opaque[..., 3] == 255).all()


@pytest.mark.parametrize("flags", [(), ("--holes-only",)])
def test_a_band_without_data_is_named_and_the_others_repair_each_other(restore, flags):
    clean = np.moveaxis(CAT, -1, 0).astype(np.float32)
    bands = clean.copy()
    bands[0, 100:130, 100:130] = bands[1] = -9999
    tags = {"name": "in.tif", "photometric": "minisblack", "planarconfig": "separate"}
    filled, said = restore(bands, "--nodata", -9999, *flags, **tags)
    assert "no data at all in band 2" in said and np.array_equal(filled[1:], bands[1:])
    alone = inpaint(bands[0], bands[0] == -9999)
    assert np.std(filled[0] - clean[0]) < np.std(alone - clean[0]) / 1.5


def test_detected_hot_pixels_are_mended_from_the_other_channels(restore):
    image, hot = CAT.copy(), (slice(9, None, 23), slice(9, None, 29), 2)
    image[hot] = 255
    filled, alone = (
        restore(image, "--detect", "pixels", "--preset", x)[0] for x in ("auto", "steered")
    )
    assert np.std(filled[hot] - 1.0 * CAT[hot]) < np.std(alone[hot] - 1.0 * CAT[hot]) / 2


def test_a_files_spacing_is_used_for_holes_but_not_for_whole_slices(restore):
    tags = {"name": "in.tif", "imagej": True, "resolution": (1, 1)}
    tags["metadata"] = {"axes": "ZYX", "spacing": 5, "unit": "mm"}
    for lost, spacing in ((np.s_[3, 4:9, 4:9], (5, 1, 1)), (np.s_[3], None)):
        stack = field(7, 16, 16).float().numpy()
        stack[lost] = np.nan
        expected = inpaint(stack, spatial_dims=3, spacing=spacing)
        assert np.array_equal(restore(stack, "--volume", **tags)[0], expected)
