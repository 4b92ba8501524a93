"""A large TIFF is restored by windows, and comes out as it would in one piece."""

import re
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from helpers import command
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image
from rasterio.enums import Resampling
from scipy import ndimage

from torch_ch._cli import restore_file
from torch_ch._files.tiff import container, planes

Y, X = np.mgrid[:600, :700]
NOISE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=Y.shape), 9)
GROUND = (100 + 100 * (NOISE - NOISE.min()) / np.ptp(NOISE)).astype("f4")  # from 100 to 200
SPECKS = np.kron(np.random.default_rng(1).random((60, 70)) < 0.01, np.ones((10, 10), bool))
HOLES = SPECKS | ((abs(Y - 250) < 45) & (abs(X - 380) < 45)) | (abs(Y - X / 2 - 90) < 2) & (X > 9)
# It winds through many blocks, and back into some, before it reaches the border.
COLLAR = (X < 40) | (abs(np.hypot(Y - 300, X - 300) - 270) < 5) & (
    (Y > 310) | (X < 300) | (Y < 290)
)
NODATA = [(42113, "s", 0, "0", True)]

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.fixture(autouse=True)
def _small_windows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(restore_file, "ONE_PIECE", 100_000)
    monkeypatch.setattr(planes, "TILED_BLOCK", (128, 128))
    monkeypatch.setattr(planes, "STRIPED_BLOCK", (128, 65536))


def restore(*flags, output="out.tif", status=0):
    return command("inpaint", "in.tif", "-o", output, "--overwrite", *flags, status=status)


def both_ways(*flags):
    """Having checked that they print the same."""
    printed = restore(*flags)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(restore_file, "ONE_PIECE", sys.maxsize)
        at_once = restore(*flags, output="one.tif")
    assert "note:" not in printed
    assert printed.split("in.tif: ")[-1].replace("out.", "one.") == at_once.split("in.tif: ")[-1]
    return tifffile.imread("out.tif").astype(float), tifffile.imread("one.tif").astype(float)


def write(pixels, **options):
    tifffile.imwrite("in.tif", pixels, **{"tile": (64, 48), "extratags": NODATA} | options)


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--preset smooth",
        "--holes-only",
        "--max-gap 11 --dilate 2",
        "--mask mask.tif",
        "--mask mask.png --invert-mask --holes-only",
        "--mask soft.tif --mask-threshold 100",
        "--mask-color 0 --nodata -1 --dilate 1",
    ],
)
@pytest.mark.parametrize(
    "layout", [{"compression": "zlib"}, {"tile": None}], ids=["tiles", "strip"]
)
def test_windows_agree_with_one_piece_to_a_thousandth_of_the_range(flags, layout):
    write(GROUND * ~(COLLAR | HOLES), **layout)
    tifffile.imwrite("mask.tif", HOLES, photometric="minisblack")
    tifffile.imwrite("soft.tif", np.where(HOLES, 100 + X % 9, Y % 99).astype("u1"))
    Image.fromarray(~HOLES).save("mask.png")
    ours, theirs = both_ways(*flags.split())
    assert (ours != GROUND * ~(COLLAR | HOLES)).sum() > 3000
    assert np.abs(ours - theirs).max() < 0.1


@settings(max_examples=4, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=st.integers(0, 99))
def test_holes_only_follows_any_path_to_the_border_in_each_band(seed):
    # Near this share, regions of every size wind among each other.
    void = np.kron(np.random.default_rng(seed).random((80, 90, 2)) < 0.58, np.ones((4, 4, 1), bool))
    write((9 * ~void).astype("u1"), photometric="minisblack", planarconfig="contig")
    restore("--holes-only")
    for band, after in zip(void.T, tifffile.imread("out.tif").T, strict=True):
        assert np.array_equal(after == 0, band & ~ndimage.binary_fill_holes(~band))


@pytest.mark.parametrize("kind", ["colour", "bands", "two levels", "steps", "classes", "stack"])
def test_a_window_is_toned_as_its_whole_page(kind):
    pixels = {
        "colour": np.dstack([GROUND, GROUND[::-1], 300 - GROUND]),
        "bands": np.stack([GROUND, GROUND[::-1] / 2]),
        "two levels": np.where(GROUND > 150, 200, 30),
        "steps": 30 + 100 * (Y % 40 < 20) + 50 * (X > 600),  # most windows have only two
        "classes": 1 + GROUND // 20,
        "stack": np.stack([GROUND, GROUND[::-1]]),
    }[kind]
    options = {"bands": {"planarconfig": "separate"}}.get(kind, {})
    write((pixels * ~(HOLES[..., None] if kind == "colour" else HOLES)).astype("u1"), **options)
    ours, theirs = both_ways(*["--tone", "labels"] * (kind == "classes"))
    assert ours.min() > 0 and np.abs(ours - theirs).max() <= 1


@pytest.mark.parametrize("external", [False, True])
def test_gdal_finds_masks_and_overviews_up_to_date(external):
    shape = {"width": 700, "height": 600, "count": 1, "dtype": "float32", "tiled": True}
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=not external):
        with rasterio.open("in.tif", "w", "GTiff", **shape) as file:
            file.write(np.where(SPECKS | (X < 40), 999, GROUND), 1)
            file.write_mask(~(SPECKS | (X < 40)))
        with rasterio.open("in.tif", "r+") as file:
            file.build_overviews([2, 4, 16], Resampling.average)
    restore("--holes-only")
    left = ~ndimage.binary_fill_holes(~(SPECKS | (X < 40)))
    for step in (1, 2, 4):
        with rasterio.open("out.tif") as new:
            values = new.read(1, out_shape=(600 // step, 700 // step), masked=True)
        clear = ~ndimage.maximum_filter(left, 3 * step)[::step, ::step]
        assert not values.mask[clear].any() and values.mask[:, : 32 // step].all()
        truth = GROUND.reshape(-1, step, 700 // step, step).mean((1, 3))
        assert np.abs(values - truth)[clear].max() < 8


def test_tiles_without_damage_keep_their_bytes():
    write(GROUND * ~SPECKS, compression="zlib", compressionargs={"level": 1})
    restore()

    def tiles(name):
        with tifffile.TiffFile(name) as tiff:
            spans = zip(tiff.pages[0].dataoffsets, tiff.pages[0].databytecounts, strict=True)
            return [Path(name).read_bytes()[start : start + length] for start, length in spans]

    damaged = [SPECKS[y : y + 64, x : x + 48].any() for y in Y[::64, 0] for x in X[0, ::48]]
    assert [a != b for a, b in zip(tiles("in.tif"), tiles("out.tif"), strict=True)] == damaged


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"extratags": [(274, "H", 1, 6, True)]}])
def test_a_page_in_one_long_strip_stays_so(options):
    before = np.add.outer(np.arange(1500), np.arange(2100)).astype("f4")
    holed = before.copy()
    holed[745:755, 40:50] = np.nan
    tifffile.imwrite("in.tif", holed, **options)
    restore()
    expected = np.rot90(before, -1) if "extratags" in options else before
    assert np.abs(np.asarray(Image.open("out.tif")) - expected).max() < 0.5
    with tifffile.TiffFile("out.tif") as tiff:
        assert tiff.pages[0].rowsperstrip == 1500


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        (["--detect", "pixels"], "--detect"),
        (["--tone", "log"], "--tone log"),
        (["--save-mask"], "--save-mask"),
        (["--mask", "soft.tif"], "--mask-threshold"),
        (["-o", "out.npy"], "another format"),
    ],
)
def test_what_needs_the_whole_page_says_so(flags, reason, monkeypatch):
    write(GROUND * ~SPECKS)
    tifffile.imwrite("soft.tif", (SPECKS * (200 + X % 9)).astype("u1"))
    assert re.search(f"note: .*{reason}", restore(*flags))
    monkeypatch.setattr(restore_file.formats, "MAX_PIXELS", 400_000)
    refusal = restore(*flags, status=1)
    assert reason in refusal and "--max-pixels" in refusal


def test_a_hole_too_wide_for_a_window_is_refused_with_the_remedy(monkeypatch):
    monkeypatch.setattr(restore_file.formats, "MAX_PIXELS", 400_000)
    write(GROUND * ~(SPECKS | (X < 300)))
    assert "--holes-only" in restore(status=1) and not Path("out.tif").exists()
    restore("--holes-only")
    write(0 * GROUND)
    assert "masked all over" in restore(status=1)


def test_an_output_too_large_for_classic_tiff_becomes_bigtiff(monkeypatch):
    monkeypatch.setattr(container, "LARGEST_CLASSIC", 100_000)
    with tifffile.TiffWriter("in.tif") as tiff:
        tiff.write(GROUND * ~SPECKS, tile=(64, 64), subifds=1, extratags=NODATA, metadata=None)
        tiff.write((GROUND * ~SPECKS)[::2, ::2], subfiletype=1, metadata=None)
    restore()
    with rasterio.open("out.tif") as new, tifffile.TiffFile("out.tif") as tiff:
        assert tiff.is_bigtiff and tiff.pages[0].pages[0].asarray().min() >= 100
        assert new.nodata == 0 and np.abs(new.read(1) - GROUND).max() < 8


def test_a_file_beyond_any_real_size_is_refused_at_once():
    write(GROUND)
    with tifffile.TiffFile("in.tif", mode="r+") as tiff:
        for name in ("ImageWidth", "ImageLength"):
            tiff.pages[0].tags[name].overwrite(400_000, dtype="I")
    assert "in.tif" in restore(status=1)


def test_the_arrays_held_do_not_grow_with_the_file():
    peaks = []
    for copies in (1, 3):
        write(np.tile(GROUND * ~(SPECKS & (Y < 99)), (copies, copies)))
        tracemalloc.start()
        restore()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 8 * GROUND.nbytes / 4


@pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's limits")
def test_running_out_of_memory_is_a_memory_error_and_one_line():
    script = """
import re, resource, numpy as np, torch
from torch_ch import inpaint
from torch_ch._cli.main import main
torch.set_num_threads(1)
image = np.ones((6000, 6000), "f4")
image[5, 5] = np.nan
np.save("in.npy", image)
mask = np.isnan(image)
used = int(re.search(r"VmData:\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024
resource.setrlimit(resource.RLIMIT_DATA, (used + 100_000_000,) * 2)
try:
    inpaint(image, mask)
except MemoryError:
    main()
"""
    arguments = [sys.executable, "-c", script, "inpaint", "in.npy", "-o", "out.npy"]
    run = subprocess.run(arguments, capture_output=True, text=True, timeout=100)
    assert run.stderr == "error: in.npy: there is not enough memory for it\n"
