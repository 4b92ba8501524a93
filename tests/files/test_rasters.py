"""Files whose values are not all data, and TIFFs with structure."""

import warnings
from collections import Counter

import imagecodecs
import numpy as np
import pytest
import tifffile
from click.testing import CliRunner
from helpers import command
from hypothesis import HealthCheck, example, given, reject, settings
from hypothesis import strategies as st
from PIL import Image

from torch_ch._cli.main import cli

Y, X = np.mgrid[:40, :56]
TERRAIN = (480 + 0.3 * X + 0.2 * Y).astype(np.float32)
HOLE, COLLAR = (abs(Y - 20) < 5) & (abs(X - 24) < 6), X < 19


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(HOLE).save("hole.png")


def restored(pixels, flags="", nodata=None, **options):
    tags = [(42113, "s", 0, str(nodata), True)] * (nodata is not None)
    tifffile.imwrite("in.tif", pixels, extratags=tags + options.pop("extratags", []), **options)
    command("inpaint", "in.tif", "-o", "out.tif", "--overwrite", *flags.split())
    return read("out.tif")


def read(path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return tifffile.imread(path, **options)


@pytest.mark.parametrize("nodata", ["-9999", "nan", "-3.4028234663852886e+38", "-3.40282e+38"])
@pytest.mark.parametrize("preset", ["auto", "smooth", "multiscale"])
def test_a_collar_is_never_read_and_stays(nodata, preset):
    value = np.finfo(np.float32).min if "e+38" in nodata else np.float32(nodata)
    before = np.where(COLLAR | HOLE, value, TERRAIN)
    after = restored(before, f"--mask hole.png --preset {preset}", nodata)
    assert np.array_equal(after[~HOLE], before[~HOLE], equal_nan=True)
    assert np.abs(after - TERRAIN)[HOLE].max() < 2


@pytest.mark.parametrize(("nodata", "flags"), [("-9999.0", ""), (None, "--nodata -9999")])
def test_nodata_alone_is_the_damage_and_holes_only_leaves_the_collar(nodata, flags):
    before = np.where((X < 9) | HOLE, -9999, TERRAIN).astype(np.int16)
    assert np.abs(restored(before, flags, nodata) - TERRAIN).max() < 5
    after = restored(before, f"{flags} --holes-only --preset smooth", nodata)
    assert (after[X < 9] == -9999).all() and np.abs(after - TERRAIN)[HOLE].max() < 2


def test_nodata_is_per_band():
    truth = np.dstack([TERRAIN, 2 * TERRAIN, 3 * TERRAIN]).astype(np.uint16)
    before = truth.copy()
    before[HOLE, 1] = 0
    after = restored(before, nodata=0, photometric="minisblack", planarconfig="contig")
    assert np.array_equal(after[..., ::2], truth[..., ::2])
    assert np.abs(after.astype(int) - truth).max() <= 2


@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_no_filled_pixel_equals_nodata(dtype):
    ramp = (X - 24).astype(dtype)
    before = np.where(HOLE, 0, ramp + (ramp == 0)).astype(dtype)
    after = restored(before, "--mask-color 0", nodata=0)
    assert (after != 0).all() and np.abs(after - ramp).max() <= 1


def test_damage_that_touches_no_data_stays_nodata():
    tifffile.imwrite("in.tif", np.where(X < 40, np.nan, TERRAIN))
    assert "touches no data" in command("inpaint", "in.tif", "--mask", "hole.png", "-o", "out.tif")
    assert np.isnan(read("out.tif")[HOLE]).all()


@pytest.mark.parametrize("palette", [False, True])
def test_classes_stay_classes(palette):
    classes = np.select([X < 24, Y < 20], [3, 40], 90).astype(np.uint8)
    colours = np.random.default_rng(0).integers(65535, size=(3, 256), dtype=np.uint16)
    options = {"colormap": colours} if palette else {}
    after = restored(classes * ~HOLE, "" if palette else "--tone labels", nodata=0, **options)
    assert set(after.ravel()) == {3, 40, 90} and (after == classes).mean() > 0.99


def test_lerc_that_hides_nan_is_refused():
    coded = imagecodecs.lerc_encode(np.where(HOLE, 0, TERRAIN), masks=~HOLE)
    layout = {"shape": TERRAIN.shape, "dtype": "float32", "compression": "lerc"}
    tifffile.imwrite("in.tif", iter([bytes(coded)]), **layout)
    assert "LERC" in command("inpaint", "in.tif", "-o", "out.tif", status=1)


def test_colour_under_transparency_does_not_bleed_in():
    red = np.where(COLLAR[..., None], 0, np.uint8([230, 10, 10, 255])).astype(np.uint8)
    Image.fromarray(red).save("in.png")
    command("inpaint", "in.png", "--mask", "hole.png", "-o", "out.png")
    after = np.asarray(Image.open("out.png"))
    assert (after[~COLLAR] == red[~COLLAR]).all() and (after[..., 3] == red[..., 3]).all()


def test_channels_of_a_volume_stay_apart_and_imagej_keeps_its_notes():
    truth = np.broadcast_to(np.uint16([100, 3000])[:, None, None], (5, 2, 40, 56))
    before = truth.copy()
    before[2] = 0
    notes = {"axes": "ZCYX", "Info": "notes", "Ranges": (0.0, 9.0, 1.0, 8.0), "Labels": ["a"] * 10}
    after = restored(before, "--mask-color 0 --volume", imagej=True, metadata=notes)
    assert np.array_equal(after, truth)
    with tifffile.TiffFile("in.tif") as old, tifffile.TiffFile("out.tif") as new:
        assert new.imagej_metadata == old.imagej_metadata and "Ranges" in new.imagej_metadata


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "resolution": (2, 2), "metadata": {"axes": "ZYX", "spacing": 2.5}},
        {
            "ome": True,
            "metadata": {"axes": "ZYX", "PhysicalSizeZ": 5, "PhysicalSizeY": 1, "PhysicalSizeX": 1},
        },
    ],
    ids=["imagej", "ome"],
)
def test_a_volume_takes_its_spacing_from_the_file(options):
    volume = np.sin(np.arange(6)[:, None, None] + X / 5).astype(np.float32)
    volume[2:4, HOLE] = np.nan
    after = restored(volume, "--volume", **options)
    assert np.array_equal(after, restored(volume, "--volume --spacing 5,1,1"))
    assert not np.allclose(after, restored(volume, "--volume"), atol=0.01)


def test_a_thumbnail_before_the_picture_is_not_taken_for_it():
    picture = np.where(HOLE, 255, 90).astype(np.uint8)
    with tifffile.TiffWriter("in.tif") as tiff:
        tiff.write(picture[::4, ::4], subfiletype=1, subifds=1, metadata=None)
        tiff.write(picture, metadata=None)
    assert "thumbnail" in command("inpaint", "in.tif", "--mask-color", "white", "-o", "out.tif")
    assert np.array_equal(read("out.tif"), np.full((40, 56), 90))


def test_pages_of_different_kinds_keep_their_order_and_their_masks():
    bands = [abs(Y - row) < 2 for row in (8, 18, 28)]
    with tifffile.TiffWriter("in.tif") as tiff:
        for band, dtype in zip(bands, ("uint8", "uint16", "uint8"), strict=True):
            tiff.write(np.where(band, 0, 90).astype(dtype), metadata=None)
    tifffile.imwrite("masks.tif", np.stack(bands), photometric="minisblack")
    command("inpaint", "in.tif", "--mask", "masks.tif", "-o", "out.tif")
    assert [np.unique(read("out.tif", key=k)).tolist() for k in range(3)] == [[90]] * 3


def test_overviews_are_rebuilt_and_the_file_stays_small():
    ground = np.kron(np.where(HOLE, -9999, TERRAIN), np.ones((4, 4), np.float32))
    options = {"tile": (64, 64), "compression": "zlib", "predictor": True, "metadata": None}
    with tifffile.TiffWriter("in.tif") as tiff:
        tiff.write(ground, **options)
        tiff.write(ground[::2, ::2], subfiletype=1, **options)
    command("inpaint", "in.tif", "--mask-color", -9999, "-o", "out.tif")
    with tifffile.TiffFile("out.tif") as tiff:
        assert [(page.tile, page.predictor) for page in tiff.pages] == [((64, 64), 3)] * 2
        assert min(page.asarray().min() for page in tiff.pages) >= 480
        assert tiff.filehandle.size < 1.2 * sum(sum(p.databytecounts) for p in tiff.pages) + 2000


@pytest.mark.parametrize("flags", [["--mask", "hole.png"], []])
def test_an_internal_mask_hides_pixels_and_opens_where_they_are_filled(flags):
    with tifffile.TiffWriter("in.tif") as tiff:
        tiff.write(np.where(COLLAR | HOLE, 0, 200).astype(np.uint8), metadata=None)
        tiff.write(~(COLLAR | HOLE), subfiletype=4, photometric="mask", metadata=None)
    command("inpaint", "in.tif", "-o", "out.tif", *flags)
    valid = ~COLLAR | HOLE if flags else np.ones_like(HOLE)
    assert np.array_equal(read("out.tif", key=1), valid)
    assert np.array_equal(read("out.tif", key=0), 200 * valid)


def test_premultiplied_colours_are_the_same_in_png():
    pixels = np.broadcast_to(np.uint8([100, 50, 20, 128]), (40, 56, 4))
    after = restored(pixels, "--mask hole.png", photometric="rgb", extrasamples=["assocalpha"])
    assert np.array_equal(after, pixels)
    command("inpaint", "in.tif", "--mask", "hole.png", "-o", "out.png")
    assert (np.asarray(Image.open("out.png")) == (199, 100, 40, 128)).all()


def test_bands_in_npy_follow_the_mask():
    np.save("in.npy", np.where(HOLE[..., None], 0, np.arange(1.0, 7)))
    command("inpaint", "in.npy", "--mask", "hole.png", "-o", "out.npy")
    assert (np.load("out.npy") == np.arange(1, 7)).all()
    np.save("in.npy", np.zeros((7, 8, 9)))
    assert "axes" in command("inpaint", "in.npy", "--mask", "hole.png", "-o", "x.npy", status=1)


TRUNCATED_BITS = {"dtype": "bool", "compression": None, "flavour": {"truncate": True}, "layout": {}}
TRUNCATED_BITS |= {"predictor": False, "byteorder": "<"}


def tags_of(tiff):
    moving = ("Offsets", "ByteCounts")
    pages = [page.aspage() for page in tiff.pages]
    return [{t.name: str(t.value) for t in p.tags if not t.name.endswith(moving)} for p in pages]


def test_any_tiff_comes_back_with_its_shape_tags_and_known_samples():
    outcomes = Counter()
    check_any_tiff(outcomes)
    assert outcomes["restored"] >= 100 and outcomes["refused"] <= 20, outcomes


@settings(max_examples=120, suppress_health_check=[HealthCheck.filter_too_much])
@given(
    axes=st.sampled_from(["YX", "YXS", "SYX", "ZYX", "TZCYX", "ZYXS", "CYX", "TSYX"]),
    dtype=st.sampled_from(
        ["bool", "uint8", "int8", "uint16", "int32", "float16", "float32", "float64"]
    ),
    compression=st.sampled_from([None, "zlib", "lzw", "packbits", "zstd", "lzma"]),
    flavour=st.sampled_from(
        [{}, {"imagej": True}, {"ome": True}, {"truncate": True}, {"bigtiff": True}]
    ),
    layout=st.sampled_from([{}, {"rowsperstrip": 7}, {"tile": (16, 32)}, {"tile": (2, 16, 16)}]),
    predictor=st.booleans(),
    byteorder=st.sampled_from("<>"),
)
@example(axes="YX", **TRUNCATED_BITS)
@example(axes="ZYX", **TRUNCATED_BITS)
def check_any_tiff(outcomes, axes, dtype, compression, flavour, layout, predictor, byteorder):
    shape = [{"Y": 40, "X": 56, "S": 3, "Z": 4}.get(axis, 2) for axis in axes]
    before = (
        (100 * np.random.default_rng(0).random(shape) - 50 * (dtype == "bool"))
        .clip(0)
        .astype(dtype)
    )
    options = flavour | layout | {"compression": compression, "byteorder": byteorder}
    options["photometric"] = "rgb" if "S" in axes else "minisblack"
    options["planarconfig"] = "separate" if "SY" in axes else None
    options["volumetric"] = len(layout.get("tile", ())) == 3
    options["predictor"] = predictor and compression is not None and dtype != "bool"
    tags = [(315, "s", 0, "Nobody", True), (50844, "d", 2, (1.5, 2.5), True)]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tifffile.imwrite("in.tif", before, metadata={"axes": axes}, extratags=tags, **options)
    except (ValueError, NotImplementedError, tifffile.OmeXmlError):
        reject()  # there is no such file, so another is drawn
    run = CliRunner().invoke(cli, "inpaint in.tif --mask hole.png -o out.tif --overwrite")
    if dtype == "bool" and axes.endswith("S"):
        assert run.exit_code == 1 and "one bit" in run.output
        outcomes["refused"] += 1
        return
    if dtype == "bool" and "truncate" in flavour and set(axes) & set("TZC"):
        assert run.exit_code == 1 and "corrupt" in run.output  # tifffile cannot read it either
        outcomes["refused"] += 1
        return
    assert run.exit_code == 0 and "warning" not in run.output, run.output
    hole = HOLE.reshape([n if axis in "YX" else 1 for axis, n in zip(axes, shape, strict=True)])
    with tifffile.TiffFile("in.tif") as old, tifffile.TiffFile("out.tif") as new:
        assert tags_of(new) == tags_of(old) and new.series[0].axes == old.series[0].axes
        after = new.asarray().reshape(shape)
    assert np.array_equal(np.where(hole, before, after), before)
    planes = np.moveaxis(after != before, [axes.index("Y"), axes.index("X")], [-2, -1])
    assert planes.any((-2, -1)).all()
    outcomes["restored"] += 1


@pytest.mark.parametrize("options", [{"compression": "jpeg"}, {"compression": "webp"}])
def test_a_lossy_tiff_loses_no_more_and_says_what_changed(options):
    tifffile.imwrite("in.tif", np.dstack([X, Y, X + Y]).astype(np.uint8), tile=(32, 32), **options)
    assert "compression" in command("inpaint", "in.tif", "--mask", "hole.png", "-o", "out.tif")
    assert np.array_equal(read("out.tif")[~HOLE], read("in.tif")[~HOLE])
