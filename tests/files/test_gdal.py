"""GDAL writes the files and reads the results, so that nothing rests on our own reader."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from helpers import command
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from PIL import Image
from rasterio.enums import Resampling
from rasterio.windows import Window

Y, X = np.mgrid[:70, :100]
RAMP = 20 + X / 2 + Y / 2
HOLE, COLLAR = (abs(Y - 30) < 5) & (abs(X - 50) < 7), X < 32
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500_000, 0, -10, 4_100_000)}
LOWEST = float(np.finfo(np.float32).min)

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(HOLE).save("hole.png")


def create(name, bands, driver="GTiff", **options):
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    return rasterio.open(name, "w", driver, dtype=bands.dtype, **shape, **PLACE, **options)


def restore(source="in.tif", output="out.tif", status=0):
    return command(
        "inpaint", source, "--mask", "hole.png", "-o", output, "--overwrite", status=status
    )


@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    dtype=st.sampled_from([f"{k}{n}" for k in "ui" for n in (1, 2, 4, 8)] + ["f4", "f8"]),
    count=st.sampled_from([1, 2, 3, 5]),
    layout=st.sampled_from(
        [
            {},
            {"blockysize": 7},
            {"tiled": True, "blockxsize": 32, "blockysize": 16},
            {"driver": "COG", "blocksize": 128},
        ]
    ),
    compress=st.sampled_from(["none", "deflate", "lzw", "packbits", "zstd"]),
    predictor=st.sampled_from([1, 2, 3]),
    flavour=st.sampled_from(
        [{}, {"interleave": "band"}, {"endianness": "big"}, {"bigtiff": "yes"}]
    ),
    collar=st.sampled_from([None, "nodata", "nan", "sparse", "mask", "external mask"]),
    overviews=st.sampled_from([None, "nearest", "average", "cubic"]),
)
def test_any_raster_keeps_its_pixels_masks_and_place(
    dtype, count, layout, compress, predictor, flavour, collar, overviews
):
    # GDAL 3.10 never finishes adding overviews to such a file if it has nodata.
    assume(not (dtype in ("u8", "i8") and compress == "none" and overviews))
    for path in Path().glob("*.tif*"):
        path.unlink()
    truth = np.stack([RAMP + band for band in range(count)]).astype(dtype)
    is_float, is_cog = dtype[0] == "f", "driver" in layout
    options = layout | ({} if is_cog else flavour) | {"compress": compress}
    if compress in ("deflate", "lzw", "zstd") and not is_cog:
        options["predictor"] = predictor if is_float else min(predictor, 2)
        is_wide = dtype[1] == "8" and options["predictor"] == 2
        assume(not is_wide or rasterio.env.GDALVersion.runtime().at_least("3.10"))
    before = np.where(HOLE, 127, truth).astype(dtype)
    if collar in ("nodata", "nan", "sparse"):
        options["nodata"] = (np.nan if collar == "nan" else LOWEST) if is_float else 1
        before[:, COLLAR] = options["nodata"]
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=collar != "external mask" or is_cog):
        with create("in.tif", before, sparse_ok=collar == "sparse", **options) as file:
            left = 32 * (collar == "sparse")
            file.write(before[..., left:], window=Window(left, 0, 100 - left, 70))
            file.update_tags(SENSOR="test")
            if collar in ("mask", "external mask"):
                file.write_mask(~COLLAR)
        if overviews:
            with rasterio.open("in.tif", "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
                file.build_overviews([2, 4], Resampling[overviews])
    with rasterio.open("in.tif") as old:  # an old libtiff spoils big-endian floats as it writes
        assume(np.array_equal(old.read()[:, ~COLLAR], before[:, ~COLLAR]))
    restore()
    with rasterio.open("in.tif") as old, rasterio.open("out.tif") as new:
        assert repr(new.profile) == repr(old.profile) and new.tags() == old.tags()
        after, levels = new.read(), new.overviews(1)
        assert np.array_equal(after[:, ~HOLE], old.read()[:, ~HOLE], equal_nan=is_float)
        assert np.abs(after - truth.astype(float))[:, HOLE].max() < 2
        assert np.array_equal(new.read_masks(), old.read_masks()) and levels == old.overviews(1)
    for level in range(len(levels)):
        with (
            rasterio.open("out.tif", overview_level=level) as new,
            rasterio.open("in.tif", overview_level=level) as old,
        ):
            assert repr(new.nodata) == repr(old.nodata)
            # GDAL's cubic filter can spread NaN beyond the collar, which a rebuilt pixel undoes.
            opened = new.read_masks().astype(int) - old.read_masks()
            assert opened.min() == 0 and not opened[..., : 32 * new.width // 100].any()
            top, bottom, left, right = (n * new.width // 100 for n in (8, 52, 36, 76))
            around = new.read()[:, top:bottom, left:right]
            assert around.max() < truth[:, :53, :77].max() + 3  # the damage was 127


@pytest.mark.parametrize(("bits", "dtype"), [(4, "u1"), (12, "u2")])
def test_packed_samples(bits, dtype):
    pixels = np.where(HOLE, 0, 9)[None].astype(dtype)
    with create("in.tif", pixels, nbits=bits) as file:
        file.write(pixels)
    restore()
    with rasterio.open("out.tif") as new:
        assert (new.read() == 9).all() and new.tags(1, "IMAGE_STRUCTURE")["NBITS"] == str(bits)


@pytest.mark.parametrize("external", [False, True])
def test_a_mask_opens_where_it_is_filled_in_its_overviews_too(external):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=not external):
        with create("in.tif", RAMP[None].astype("u1")) as file:
            file.write((RAMP * ~(COLLAR | HOLE))[None].astype("u1"))
            file.write_mask(~(COLLAR | HOLE))
        with rasterio.open("in.tif", "r+") as file:
            file.build_overviews([2])
    restore()
    with rasterio.open("out.tif") as new:
        assert np.array_equal(new.read_masks(1) == 0, COLLAR)
        assert np.abs(new.read(1) - RAMP)[HOLE].max() < 2
        assert np.array_equal(new.read_masks(1, out_shape=(35, 50)) == 0, COLLAR[::2, ::2])


def test_absent_tiles_are_nodata_and_are_filled_as_such():
    options = {"tiled": True, "blockxsize": 32, "blockysize": 32, "sparse_ok": True}
    with create("in.tif", RAMP[None].astype("f4"), nodata=LOWEST, **options) as file:
        file.write(RAMP[None, :, 32:].astype("f4"), window=Window(32, 0, 68, 70))
    assert "32.00% damaged" in command("inpaint", "in.tif", "-o", "out.tif")
    with rasterio.open("out.tif") as new:
        assert new.read_masks().all() and new.read().min() >= 36


def test_no_byte_of_the_old_damage_stays_even_in_a_strip_that_gdal_abandoned():
    secret = np.where(HOLE, 0x5A, 7)[None].astype("u1")
    with create("in.tif", secret, compress="packbits", blockysize=40) as file:
        file.write(secret)
    with rasterio.open("in.tif", "r+") as file:  # the strip is now too large for its old place
        noise = np.random.default_rng(0).integers(9, 60, (1, 9, 100), dtype="u1")
        file.write(noise, window=Window(0, 0, 100, 9))
    run = bytes([256 - 12, 0x5A])  # a row of the hole, as PackBits has it
    assert Path("in.tif").read_bytes().count(run) == 2 * HOLE.any(1).sum()
    restore()
    assert run not in Path("out.tif").read_bytes()


def test_a_palette_with_alpha_is_restored():
    bands = np.stack([np.where(HOLE, 9, np.where(Y < 60, 3, 5)), np.where(COLLAR, 0, 200)]).astype(
        "u1"
    )
    with create("in.tif", bands, photometric="palette", alpha="yes") as file:
        file.write_colormap(1, {k: (25 * k, 0, 255 - 25 * k, 255) for k in range(10)})
        file.write(bands)
    restore()
    with rasterio.open("in.tif") as old, rasterio.open("out.tif") as new:
        assert np.array_equal(new.read(), [np.where(Y < 60, 3, 5), bands[1]])
        assert (new.colormap(1), new.colorinterp) == (old.colormap(1), old.colorinterp)
    restore(output="out.png")
    with rasterio.open("out.png") as new:
        assert (new.read()[:, 30, 50] // 257).tolist() == [75, 0, 180, 200]


def test_statistics_and_overviews_of_the_old_pixels_go_and_the_rest_stays():
    with create("in.tif", RAMP[None].astype("u2")) as file:
        file.write((RAMP * ~HOLE)[None].astype("u2"))
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open("in.tif", "r+") as file:
        file.build_overviews([2])
    notes = '<Metadata><MDI key="STATISTICS_MINIMUM">0</MDI><MDI key="UNIT">m</MDI></Metadata>'
    Path("in.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1">{notes}</PAMRasterBand></PAMDataset>'
    )
    Path("out.tif.ovr").write_bytes(Path("in.tif.ovr").read_bytes() + b"earlier")
    assert "exists" in command("inpaint", "in.tif", "--mask", "hole.png", "-o", "out.tif", status=1)
    printed = restore()
    assert "statistics" in printed and "in.tif.ovr" in printed and Path("in.tif.ovr").exists()
    with rasterio.open("out.tif") as new:
        assert new.tags(1) == {"UNIT": "m"} and new.overviews(1) == []


@pytest.mark.parametrize("orientation", range(2, 9))
@pytest.mark.parametrize("sidecar", ["world file", "transform", "control points"])
def test_every_pixel_of_a_turned_image_keeps_its_place_and_its_mask(orientation, sidecar):
    shape = (100, 70) if orientation > 4 else (70, 100)
    stored, exif = np.zeros(shape, np.uint8), Image.Exif()
    stored[8, 5], exif[274] = 255, orientation
    Image.fromarray(stored).save("in.png", exif=exif)
    transform = rasterio.Affine(10, 2, 500_000, 1, -20, 4_100_000)
    if sidecar == "world file":
        Path("in.pgw").write_text("10\n1\n2\n-20\n500006\n4099990.5\n")
    else:
        said = '<GCPList><GCP Id="1" Pixel="5.5" Line="8.5" X="7" Y="9"/></GCPList>'
        if sidecar == "transform":
            said = f"<GeoTransform>{', '.join(map(str, transform.to_gdal()))}</GeoTransform>"
        Path("in.png.aux.xml").write_text(f"<PAMDataset>{said}</PAMDataset>")
    with create("in.png.msk", stored[None]) as file:
        file.write(255 - stored[None])
        file.update_tags(INTERNAL_MASK_FLAGS_1=2)
    restore("in.png", "out.png")
    with rasterio.open("out.png") as new:
        ((row, column),) = np.argwhere(new.read(1) == 255)
        assert new.shape == (70, 100) and np.array_equal(new.read_masks(1), 255 - new.read(1))
        if sidecar == "control points":
            assert (new.gcps[0][0].row, new.gcps[0][0].col) == (row + 0.5, column + 0.5)
        else:
            assert new.xy(row, column) == pytest.approx(
                rasterio.transform.xy(transform, 8, 5), abs=1e-6
            )


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    kind=st.sampled_from(
        [
            *(("jpeg", n, "minisblack") for n in (1, 2, 3, 4)),
            *(("jpeg", 3, name) for name in ("rgb", "ycbcr", "miniswhite", "cielab")),
            *(("jpeg", 4, name) for name in ("rgb", "cmyk")),
            *(("webp", n, "rgb") for n in (3, 4)),
            ("lerc", 2, "minisblack"),
        ]
    ),
    interleave=st.sampled_from(["pixel", "band"]),
    layout=st.sampled_from(
        [{"blockysize": 16}, {"tiled": True, "blockxsize": 32, "blockysize": 48}]
    ),
)
def test_a_lossy_raster_keeps_the_known_pixels_that_gdal_reads(kind, interleave, layout):
    compress, count, photometric = kind
    assume(interleave == "pixel" or not (photometric == "ycbcr" or compress == "webp"))
    truth = np.stack([RAMP + 9, 250 - RAMP, RAMP / 2 + 30, RAMP + 140][:count]).astype("u1")
    options = layout | {"compress": compress, "photometric": photometric, "interleave": interleave}
    with create("in.tif", truth, **options) as file:
        file.write(truth)
    restore()
    with rasterio.open("GTIFF_RAW:in.tif") as old, rasterio.open("GTIFF_RAW:out.tif") as new:
        before, after = truth if photometric == "ycbcr" else old.read(), new.read().astype(int)
    # Decoders differ in how they enlarge subsampled colour.
    assert np.abs(after - before)[:, ~HOLE].max() <= (5 if photometric == "ycbcr" else 0)
    assert np.abs(after - truth)[:, HOLE].max() < 8


@pytest.mark.parametrize("compression", ["raw", "packbits"])
@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_a_predictor_that_libtiff_ignores_is_ignored_and_dropped(compression, dtype):
    before = np.where(HOLE, 0, RAMP).astype(dtype)
    Image.fromarray(before).save("in.tif", compression=compression, tiffinfo={317: 2})
    with tifffile.TiffFile("in.tif") as tiff:
        has_tag = tiff.pages[0].predictor == 2
    restore()
    with rasterio.open("out.tif") as new:
        assert has_tag and np.array_equal(new.read(1), tifffile.imread("out.tif"))
        assert np.abs(new.read(1) - RAMP).max() < 2


@pytest.mark.parametrize("endianness", ["little", "big"])
@pytest.mark.parametrize(("dtype", "bits"), [("u4", 24), ("u4", 20), ("f4", 24), ("f4", 16)])
def test_odd_depths_in_either_byte_order(dtype, bits, endianness):
    before = np.where(HOLE, 0, 8 * RAMP)[None].astype(dtype)
    with create("in.tif", before, nbits=bits, endianness=endianness) as file:
        file.write(before)
    restore()
    with rasterio.open("out.tif") as new:
        assert np.array_equal(new.read()[:, ~HOLE], before[:, ~HOLE])
        assert np.abs(new.read(1) - 8 * RAMP).max() < 4


@pytest.mark.parametrize(("suffix", "dtype"), [("tif", "f8"), ("tif", "i2"), ("png", "u2")])
def test_nodata_in_a_sidecar_holds_for_its_own_band_and_overrules_the_tag(suffix, dtype):
    values = np.array([1 / 3 if dtype == "f8" else 7.0, 900, 800])
    before = np.where(COLLAR | HOLE, values[:, None, None], RAMP + 0.5).astype(dtype)
    options = {"nodata": 60} if suffix == "tif" else {"driver": "PNG"}
    with create(f"in.{suffix}", before, **options) as file:
        file.write(before)
    bands = "".join(
        f'<PAMRasterBand band="{k}"><NoDataValue le_hex_equiv="{x.tobytes().hex()}">{x:.14E}'
        "</NoDataValue></PAMRasterBand>"
        for k, x in enumerate(values, 1)
    )
    Path(f"in.{suffix}.aux.xml").write_text(f"<PAMDataset>{bands}</PAMDataset>")
    command("inpaint", f"in.{suffix}", "--holes-only", "-o", f"out.{suffix}")
    with rasterio.open(f"out.{suffix}") as new:
        assert all(np.array_equal(band == 0, COLLAR) for band in new.read_masks())
        assert np.abs(new.read() - RAMP)[:, ~COLLAR].max() < 2
    Path(f"in.{suffix}.aux.xml").write_text(f"<PAMDataset>{bands}")
    assert "correct or remove" in restore(f"in.{suffix}", f"out.{suffix}", status=1)
