"""Image files through `torch-ch inpaint`, read back by other means than the package's."""

import imagecodecs
import numpy as np
import png
import pytest
import tifffile
from helpers import command
from PIL import Image, ImageCms, ImageOps

from torch_ch._files import formats

ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def noise(shape, dtype):
    values = np.random.default_rng(0).random(shape)
    if dtype == "bool":
        return values > 0.5
    if np.dtype(dtype).kind == "f":
        return (1e6 * values - 4e5).astype(dtype)
    limits = np.iinfo(dtype)
    return (limits.min + values * (float(limits.max) - limits.min)).astype(dtype)


def restore(source, height, width, *flags, name=None, status=0):
    """Damages a band; returns the output's path and the mask."""
    folder = source.parent
    mask = np.zeros((height, width), bool)
    mask[height // 3 : height // 3 + height // 8, 1:] = True
    Image.fromarray(mask).save(folder / "mask.png")
    output = folder / (name or f"out{source.suffix}")
    printed = command(
        "inpaint", source, "--mask", folder / "mask.png", "-o", output, *flags, status=status
    )
    return (printed if status else output), mask


def copied(path, folder):
    (folder / path.name).write_bytes(path.read_bytes())
    return folder / path.name


def raw_png(path):
    width, height, rows, info = png.Reader(bytes=path.read_bytes()).read()
    return np.array(list(map(list, rows))).reshape(height, width, -1), info


def check_png_survives(source):
    before, info = raw_png(source)
    output, mask = restore(source, *before.shape[:2])
    after, kept = raw_png(output)
    assert np.array_equal(after[~mask], before[~mask])
    for key in ("bitdepth", "greyscale", "alpha", "palette", "transparent", "gamma", "physical"):
        assert kept.get(key) == info.get(key), key
    alpha = [np.asarray(Image.open(path).convert("RGBA"))[..., 3] for path in (source, output)]
    assert info["bitdepth"] != 8 or np.array_equal(*alpha)
    return before, after, mask


@pytest.mark.parametrize(
    ("planes", "options"),
    [
        *((1, {"greyscale": True, "bitdepth": depth}) for depth in (1, 2, 4, 8, 16)),
        *((3, {"greyscale": False, "bitdepth": depth}) for depth in (8, 16)),
        (2, {"greyscale": True, "alpha": True, "bitdepth": 16}),
        (4, {"greyscale": False, "alpha": True, "bitdepth": 8, "interlace": True}),
        (1, {"greyscale": True, "bitdepth": 4, "transparent": 7}),
        (1, {"greyscale": True, "bitdepth": 1, "transparent": 1}),
        (3, {"greyscale": False, "bitdepth": 16, "transparent": (1, 2, 3)}),
        (
            1,
            {
                "bitdepth": 2,
                "palette": [(0, 0, 0, 0), (9, 9, 9, 255), (9, 9, 9, 255), (250, 0, 0, 255)],
            },
        ),
    ],
)
def test_png_keeps_its_kind_and_known_pixels(tmp_path, planes, options):
    rows = noise((24, 19 * planes), "uint16") >> (16 - options["bitdepth"])
    extras = {
        "gamma": 0.5,
        "x_pixels_per_unit": 11811,
        "y_pixels_per_unit": 5906,
        "unit_is_meter": True,
    }
    with (tmp_path / "in.png").open("wb") as file:
        png.Writer(19, 24, **options, **extras).write(file, rows.tolist())
    before, after, mask = check_png_survives(tmp_path / "in.png")
    only_opaque_colour = options.get("transparent") == 1
    assert only_opaque_colour or not np.array_equal(after[mask], before[mask])


def test_pngsuite(data, tmp_path):
    paths = sorted((data / "images/pngsuite").glob("*.png"))
    assert len(paths) >= 20
    for path in paths:
        (tmp_path / path.stem).mkdir()
        check_png_survives(copied(path, tmp_path / path.stem))


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        ((24, 19), "bool", {"photometric": "miniswhite"}),
        ((24, 19), "bool", {"photometric": "minisblack"}),
        ((24, 19), "uint8", {"photometric": "miniswhite", "compression": "lzw"}),
        ((24, 19), "int16", {"byteorder": ">"}),
        ((24, 19), "float32", {"compression": "zlib"}),
        ((24, 19), "float64", {"tile": (16, 16)}),
        ((24, 19), "uint8", {"photometric": "palette", "colormap": noise((3, 256), "uint16")}),
        ((24, 19, 3), "uint16", {"photometric": "rgb"}),
        ((24, 19, 4), "uint16", {"photometric": "rgb", "extrasamples": ["unassalpha"]}),
        ((24, 19, 4), "uint8", {"photometric": "separated"}),
    ],
)
def test_tiff_keeps_its_kind_and_known_pixels(tmp_path, shape, dtype, options):
    before = noise(shape, dtype)
    tifffile.imwrite(tmp_path / "in.TIF", before, resolution=(300, 150), iccprofile=ICC, **options)
    output, mask = restore(tmp_path / "in.TIF", 24, 19)
    with tifffile.TiffFile(output) as tiff:
        page = tiff.pages[0]
        after = page.asarray()
        assert (page.resolution, page.iccprofile, after.dtype) == ((300, 150), ICC, dtype)
        assert page.photometric.name.lower() == options.get("photometric", "minisblack")
    assert np.array_equal(after[~mask], before[~mask]) and not np.array_equal(after, before)


@pytest.mark.parametrize("name", ["feyn-fract.tif", "feyn.tif", "test16.tif", "test1.png"])
def test_scans_read_the_right_way_round(data, tmp_path, name):
    source = copied(data / "images/scans" / name, tmp_path)
    before = np.asarray(Image.open(source))
    for output_name in ("out.tif", "out.png"):
        output, mask = restore(source, *before.shape, name=output_name)
        assert np.array_equal(np.asarray(Image.open(output))[~mask], before[~mask])


@pytest.mark.parametrize("imagej", [False, True])
def test_a_stack_as_pages_and_as_a_volume(tmp_path, imagej):
    ramp = (np.arange(9)[:, None, None] * 100 + np.arange(19) + np.zeros((24, 1))).astype(np.uint16)
    tifffile.imwrite(tmp_path / "in.tif", ramp, imagej=imagej)
    output, _ = restore(tmp_path / "in.tif", 24, 19)
    assert np.abs(tifffile.imread(output).astype(int) - ramp).max() <= 1
    tifffile.imwrite(tmp_path / "gap.tif", np.where(ramp // 100 == 4, 9999, ramp).astype(np.uint16))
    arguments = "inpaint", tmp_path / "gap.tif", "--mask-color", 9999, "-o", tmp_path / "full.tif"
    assert "--volume" in command(*arguments, status=1)
    command(*arguments, "--volume")
    assert np.abs(tifffile.imread(tmp_path / "full.tif").astype(int) - ramp).max() <= 2


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_once(tmp_path, suffix, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    stored = Image.fromarray(np.kron(noise((2, 3), "uint8"), np.ones((16, 16), np.uint8)))
    stored.save(tmp_path / f"in{suffix}", exif=exif)
    stored.getexif()[274] = orientation
    upright = np.asarray(ImageOps.exif_transpose(stored)).astype(int)
    output, mask = restore(tmp_path / f"in{suffix}", *upright.shape)
    shown = np.asarray(ImageOps.exif_transpose(Image.open(output)))
    assert np.abs(shown - upright)[~mask].mean() < 1.5


def test_a_rotated_photograph_matches_its_upright_twin(data):
    first, sixth = (formats.read(data / f"images/exif/Landscape_{k}.jpg")[0] for k in (1, 6))
    assert np.abs(first.colour.astype(int) - sixth.colour).mean() < 5


@pytest.mark.parametrize(
    ("source", "target"), [("jpg", "jpg"), ("jpg", "png"), ("png", "tif"), ("tif", "jpeg")]
)
def test_dpi_and_profile_cross_formats(tmp_path, source, target):
    Image.fromarray(noise((24, 19, 3), "uint8")).save(
        tmp_path / f"in.{source}", dpi=(300, 300), icc_profile=ICC
    )
    info = Image.open(restore(tmp_path / f"in.{source}", 24, 19, name=f"out.{target}")[0]).info
    assert info["icc_profile"] == ICC
    assert [round(x) for x in info["dpi"]] == [300, 300]


@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB"])
def test_bmp(tmp_path, mode):
    before = Image.fromarray(noise((24, 19, 3), "uint8")).convert(mode)
    before.save(tmp_path / "in.bmp")
    output, mask = restore(tmp_path / "in.bmp", 24, 19)
    assert Image.open(output).mode == mode
    assert np.array_equal(np.asarray(Image.open(output))[~mask], np.asarray(before)[~mask])


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((24, 19), ">f4"), ((24, 19, 3), "float64"), ((5, 24, 19), "float16"), ((30,), "float32")],
)
def test_npy_with_nan(tmp_path, shape, dtype):
    before = np.asfortranarray(noise(shape, "int8").astype(dtype))
    before.flat[7::11] = np.nan
    np.save(tmp_path / "in.npy", before)
    command("inpaint", tmp_path / "in.npy", "-o", tmp_path / "out")
    after = np.load(tmp_path / "out.npy")
    assert after.dtype == before.dtype and np.isfinite(after).all()
    assert np.array_equal(after[~np.isnan(before)], before[~np.isnan(before)])


def test_pickled_npy_is_refused(tmp_path):
    np.save(tmp_path / "in.npy", np.array([[{}]], dtype=object), allow_pickle=True)
    assert "in.npy" in restore(tmp_path / "in.npy", 24, 19, status=1)[0]


def test_a_format_that_would_lose_depth_is_refused(tmp_path):
    (tmp_path / "in.png").write_bytes(imagecodecs.png_encode(noise((24, 19, 3), "uint16")))
    assert "uint16" in restore(tmp_path / "in.png", 24, 19, name="out.jpg", status=1)[0]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.png", "mask.png"]


@pytest.mark.parametrize("suffix", [".png", ".tif", ".jpg", ".bmp", ".npy"])
def test_truncated_and_oversized_files_are_refused(tmp_path, suffix):
    source, image = tmp_path / f"in{suffix}", Image.fromarray(noise((24, 19), "uint8"))
    if suffix == ".npy":
        np.save(source, image)
    else:
        image.save(
            source, **({"save_all": True, "append_images": [image] * 2} if suffix == ".tif" else {})
        )
    assert "--max-pixels" in restore(source, 24, 19, "--max-pixels", 455, status=1)[0]
    whole = source.read_bytes()
    for share in (0, 0.01, 0.3, 0.34, 0.5, 0.68, 0.9):
        source.write_bytes(whole[: int(share * len(whole))])
        assert source.name in restore(source, 24, 19, status=1)[0]
        assert not (tmp_path / f"out{suffix}").exists()
