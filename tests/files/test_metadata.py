"""What a file holds beside its pixels is kept, or named in a warning."""

import io
import re
import struct
from pathlib import Path

import cv2
import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from click.testing import CliRunner
from helpers import command
from PIL import Image, PngImagePlugin

from torch_ch._cli.main import cli

pillow_heif.register_heif_opener()
Y, X = np.mgrid[:32, :48]
PICTURE = np.dstack([5 * X, 7 * Y, 3 * (X + Y)]).astype(np.uint8)
SCRATCH = abs(Y - 12) < 2
SCRATCHED = Image.fromarray(np.where(SCRATCH[..., None], np.uint8(255), PICTURE))
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><a tiff:Orientation="1">CC0</a></x:xmpmeta>'


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(SCRATCH).save("mask.png")


def restore(source, output, status=0):
    return command("inpaint", source, "--mask", "mask.png", "-o", output, status=status)


def camera_exif(orientation=1, thumbnail=b""):
    """With a gap and a maker note that points into it, which any rewrite would break."""

    def directory(entries, link=0):
        packed = b"".join(struct.pack("<HHII", *entry) for entry in entries)
        return struct.pack("<H", len(entries)) + packed + struct.pack("<I", link)

    block = b"II*\0\x08\0\0\0" + directory(
        [(274, 3, 1, orientation), (34665, 4, 1, 60)], 200 * bool(thumbnail)
    )
    block = block.ljust(60, b"\0") + directory([(37500, 7, 8, 100)])
    block = (block.ljust(100, b"\0") + struct.pack("<4sI", b"NOTE", 150)).ljust(
        150, b"\0"
    ) + b"lens"
    second = directory([(513, 4, 1, 230), (514, 4, 1, len(thumbnail))])
    return block.ljust(200, b"\0") + second + thumbnail if thumbnail else block


@pytest.mark.parametrize("output", ["out.jpg", "out.png", "out.webp"])
def test_a_maker_note_and_xmp_cross_formats_byte_for_byte(output):
    SCRATCHED.save("in.jpg", exif=b"Exif\0\0" + camera_exif(), xmp=XMP, comment=b"hello")
    printed = restore("in.jpg", output)
    written = Path(output).read_bytes()
    assert camera_exif() in written and XMP in written
    assert (b"hello" in written, "the comment" in printed) == (
        output != "out.webp",
        output == "out.webp",
    )


def test_turning_upright_changes_only_what_became_false():
    exif = camera_exif(6, b"THUMBNAIL")
    turned = SCRATCHED.transpose(Image.Transpose.ROTATE_90)
    turned.save("in.jpg", exif=b"Exif\0\0" + exif, xmp=XMP.replace(b'"1"', b'"6"'))
    assert "thumbnail" in restore("in.jpg", "out.jpg")
    written = Path("out.jpg").read_bytes()
    assert camera_exif() in written and XMP in written and b"THUMBNAIL" not in written


def test_a_jpegs_other_segments_are_kept_or_named():
    file, segment = io.BytesIO(), b"\xff\xe5\0\x08vendor"
    iptc = b"Photoshop 3.0\x008BIM\4\4\0\0\0\0\0\x08\x1c\2\x74\0\3CC0"
    segment += b"\xff\xed" + struct.pack(">H", len(iptc) + 2) + iptc
    SCRATCHED.save(file, "JPEG")
    Path("in.jfif").write_bytes(file.getvalue()[:20] + segment + file.getvalue()[20:])
    assert (
        "warning" not in restore("in.jfif", "out.jpg") and segment in Path("out.jpg").read_bytes()
    )
    printed = restore("in.jfif", "out.png")
    assert printed.count("warning") == 1 and "APP5" in printed and "IPTC" in printed


def test_tiff_tags_and_sidecars_are_kept_or_named():
    units = '<GDALMetadata><Item name="UNITS">°C</Item>%s</GDALMetadata>'
    statistics = '<Item name="STATISTICS_MAXIMUM" sample="0">255</Item>'
    tags = [(315, "s", 0, "Nobody"), (33432, "s", 0, "CC0"), (700, "B", len(XMP), XMP)]
    tags += [(50844, "d", 2, (1.5, 2.5)), (42112, "s", 0, (units % statistics).encode())]
    tifffile.imwrite("in.tif", np.asarray(SCRATCHED), extratags=[(*tag, True) for tag in tags])
    Path("in.tfw").write_text("1\n0\n0\n-1\n5\n7\n")
    assert "lacks GDAL's statistics of the old pixels\n" in restore("in.tif", "out.tif")
    with tifffile.TiffFile("out.tif") as tiff:
        values = [tiff.pages[0].tags.valueof(tag[0]) for tag in tags]
    assert values[:3] == ["Nobody", "CC0", XMP] and values[4] == units % ""
    assert "the georeferencing" in restore("in.tif", "out.png")
    assert Path("out.tfw").read_text() == Path("out.pgw").read_text() == Path("in.tfw").read_text()
    with Image.open("out.png") as image:
        assert image.getexif()[33432] == "CC0" and image.info["xmp"] == XMP


def test_a_png_with_megabytes_of_metadata():
    info, xmp = PngImagePlugin.PngInfo(), XMP + b" " * 2_000_000
    info.add_itxt("XML:com.adobe.xmp", xmp.decode(), zip=True)
    info.add_text("Author", "Nobody")
    SCRATCHED.save("in.png", pnginfo=info, icc_profile=bytes(2_000_000))
    assert "warning" not in restore("in.png", "out.png")
    assert all(x in Path("out.png").read_bytes() for x in (xmp, b"Author\0Nobody", b"iCCP"))


def test_a_file_without_damage_is_copied():
    Image.fromarray(PICTURE).save("in.jpg", quality=60)
    assert "unchanged" in command("inpaint", "in.jpg", "--mask-color", "magenta", "-o", "out.jpg")
    assert Path("out.jpg").read_bytes() == Path("in.jpg").read_bytes()


def test_an_alpha_that_hides_nothing_does_not_bar_jpeg():
    SCRATCHED.convert("RGBA").save("in.png")
    restore("in.png", "out.jpg")
    assert np.abs(np.asarray(Image.open("out.jpg")).astype(int) - PICTURE).max() < 12


@pytest.mark.parametrize(
    ("suffix", "mode", "options"),
    [
        ("webp", "RGBA", {"lossless": True}),
        ("gif", "P", {}),
        ("gif", "P", {"transparency": 0}),
        *(("pnm", mode, {}) for mode in ("1", "L", "RGB", "I;16")),
        *(("jp2", mode, {}) for mode in ("LA", "RGB", "I;16")),
        ("j2k", "L", {}),
        ("heic", "RGB", {"quality": -1, "chroma": 444, "matrix_coefficients": 0}),
    ],
)
def test_lossless_stays_lossless(suffix, mode, options):
    image = SCRATCHED.convert("L").convert(mode) if mode == "I;16" else SCRATCHED.convert(mode)
    image.save(f"in.{suffix}", **options)
    assert "warning" not in restore(f"in.{suffix}", f"out.{suffix}")
    before, after = (Image.open(f"{name}.{suffix}") for name in ("in", "out"))
    assert (after.mode, after.info.get("transparency")) == (
        before.mode,
        options.get("transparency"),
    )
    before, after = np.asarray(before), np.asarray(after)
    assert np.array_equal(after[~SCRATCH], before[~SCRATCH]) and not np.array_equal(after, before)


@pytest.mark.parametrize("suffix", ["avif", "webp", "heic"])
def test_a_lossless_source_is_not_made_lossy_and_a_lossy_one_keeps_its_metadata(suffix):
    SCRATCHED.save("in.png")
    restore("in.png", f"exact.{suffix}")
    restore(f"exact.{suffix}", f"again.{suffix}")
    assert np.array_equal(np.asarray(Image.open(f"again.{suffix}"))[~SCRATCH], PICTURE[~SCRATCH])
    SCRATCHED.save(f"in.{suffix}", quality=90, xmp=XMP)
    restore(f"in.{suffix}", f"out.{suffix}")
    with Image.open(f"out.{suffix}") as image:
        assert (
            image.info["xmp"] == XMP and np.abs(np.asarray(image).astype(int) - PICTURE).mean() < 5
        )


@pytest.mark.parametrize("suffix", ["gif", "webp", "png", "avif"])
def test_an_animation_is_refused(suffix):
    SCRATCHED.save(f"in.{suffix}", save_all=True, append_images=[Image.fromarray(PICTURE)])
    assert "animated" in restore(f"in.{suffix}", f"out.{suffix}", status=1)


def test_the_second_picture_of_an_mpo_is_named():
    SCRATCHED.save("in.mpo", save_all=True, append_images=[SCRATCHED])
    assert "further pictures" in restore("in.mpo", "out.mpo")


def test_samples_that_pillow_would_narrow_are_refused():
    Path("in.ppm").write_bytes(b"P6\n48 32\n65535\n" + (257 * PICTURE.astype(">u2")).tobytes())
    assert "depth" in restore("in.ppm", "out.ppm", status=1)


@pytest.mark.parametrize(
    ("name", "content"),
    [("a.fits", b"SIMPLE  =  T"), ("a", bytes(128) + b"DICM"), ("a.nii.gz", b"\x1f\x8b")],
)
def test_formats_with_a_library_of_their_own_point_to_the_recipe(name, content):
    Path(name).write_bytes(content)
    assert "docs/recipes.md" in restore(name, "out.tif", status=1)


def test_a_png_chunk_that_depends_on_the_pixels_goes():
    info = PngImagePlugin.PngInfo()
    for kind in (b"prVW", b"noTe", b"gAMA"):
        info.add(kind, b"\0\0\xb1\x8f")
    SCRATCHED.save("in.png", pnginfo=info)
    assert "prVW" in restore("in.png", "out.png")
    assert set(re.findall(rb"prVW|noTe|gAMA", Path("out.png").read_bytes())) == {b"noTe", b"gAMA"}


def test_a_sidecar_turns_with_the_pixels_unless_the_input_still_needs_it():
    SCRATCHED.transpose(Image.Transpose.ROTATE_90).save("in.jpg", exif=b"Exif\0\0" + camera_exif(6))
    said = '<a tiff:Orientation="%d" tiff:Image%s="32" tiff:Image%s="48"/>'
    Path("in.xmp").write_text(said % (6, "Width", "Length"))
    restore("in.jpg", "out.jpg")
    assert Path("out.xmp").read_text() == said % (1, "Length", "Width")
    assert "in.xmp is left for the input" in restore("in.jpg", "in.png")
    assert Path("in.xmp").read_text() == said % (6, "Width", "Length")


def test_photoshops_thumbnail_leaves_a_jpeg():
    file, resources = io.BytesIO(), b"Photoshop 3.0\x008BIM\4\x0c\0\0\0\0\0\x08OLDPIXEL"
    SCRATCHED.save(
        file, "JPEG", extra=b"\xff\xed" + struct.pack(">H", len(resources) + 2) + resources
    )
    Path("in.jpg").write_bytes(file.getvalue())
    assert "thumbnail" in restore("in.jpg", "out.jpg")
    assert b"OLDPIXEL" not in Path("out.jpg").read_bytes()


@pytest.mark.parametrize("source", ["in.avif", "lossless.avif", "in.heic"])
def test_a_wide_colour_space_is_kept_or_named(source):
    SCRATCHED.save("in.png")
    restore("in.png", source) if source == "lossless.avif" else SCRATCHED.save(source, quality=90)
    wide = re.sub(rb"(?s)(?<=colrnclx)....", b"\0\x09\0\x10", Path(source).read_bytes())
    Path(source).write_bytes(wide)
    for output, box in (
        ("out.avif", b"nclx\0\x09\0\x10"),
        ("out.heic", b"nclx\0\x09\0\x10"),
        ("out.png", b"cICP\x09\x10\0\1"),
    ):
        assert "warning" not in restore(source, output) and box in Path(output).read_bytes()
    assert "colour space" in restore(source, "out.jpg") and "colour space" in restore(
        source, "out.tif"
    )


@pytest.mark.parametrize("coding", ["440", "411", "rgb"])
def test_a_jpeg_loses_no_more_of_its_colour(coding):
    stripes = np.where(
        (X + Y)[..., None] // 2 % 2, np.uint8([200, 60, 60]), np.uint8([60, 60, 200])
    )
    if coding == "rgb":
        Image.fromarray(stripes).save("in.jpg", quality=95, keep_rgb=True)
    else:
        sampling = getattr(cv2, f"IMWRITE_JPEG_SAMPLING_FACTOR_{coding}")
        cv2.imwrite("in.jpg", stripes, [cv2.IMWRITE_JPEG_SAMPLING_FACTOR, sampling])
    restore("in.jpg", "out.jpg")
    before, after = Image.open("in.jpg"), Image.open("out.jpg")
    assert [layer[1:3] for layer in after.layer] == [(1, 1)] * 3
    assert after.info.get("adobe_transform") == before.info.get("adobe_transform")
    assert np.abs(np.asarray(after).astype(int) - before)[16:].max() <= (
        1 if coding == "rgb" else 12
    )


def test_any_format_is_read_back(monkeypatch):
    SCRATCHED.save("in.png")
    monkeypatch.setattr(imagecodecs, "png_encode", lambda x, own=imagecodecs.png_encode: own(x ^ 1))
    assert "did not read back" in restore("in.png", "out.png", status=1)
    assert not Path("out.png").exists()


def test_names_that_the_terminal_cannot_show_are_still_restored():
    Path("in").mkdir()
    for name in ("a", "снимок", "写真"):
        SCRATCHED.save(f"in/{name}.png")
    run = CliRunner(charset="cp1252").invoke(cli, "inpaint in --mask mask.png -o out")
    assert run.exit_code == 0 and len(list(Path("out").iterdir())) == 3


@pytest.mark.parametrize("start", [b"#old\n", b" \n#old\n", b"12 #old\n"])
@pytest.mark.parametrize("comment", [b"", b"# one\n# two\n"])
def test_pixels_that_spell_a_comment_are_pixels(start, comment):
    header = b"P5\n" + comment + b"48 32\n255\n"
    Path("in.pgm").write_bytes(header + start.ljust(X.size, b"x"))
    restore("in.pgm", "out.pgm")
    written = Path("out.pgm").read_bytes()
    assert written.startswith(header + start) and len(written) == len(header) + X.size


@pytest.mark.parametrize("suffix", ["bmp", "gif", "webp", "jp2", "avif"])
def test_words_in_the_wrong_place_are_not_taken_for_structure(suffix):
    words = b"jumdc2pa XMP DataXMP VP8 auxl av1C\x81\0\x4c uuid"
    image, options = SCRATCHED.convert("L"), {"comment": words, "xmp": words, "lossless": True}
    image.frombytes(words.ljust(X.size))
    image.save(f"in.{suffix}", **options)
    assert "warning" not in restore(f"in.{suffix}", f"out.{suffix}")
    before, after = (np.asarray(Image.open(f"{x}.{suffix}"))[:8] for x in ("in", "out"))
    assert suffix == "avif" or np.array_equal(before, after)


def test_real_credentials_and_a_picture_after_the_picture_are_named():
    for suffix, tail in (
        ("jp2", b"\0\0\0\x14jumb\0\0\0\x0cjumdc2pa"),
        ("avif", b"\0\0\0\x18uuid" + bytes.fromhex("d8fec3d61b0e483c92975828877ec481")),
        ("jpg", b"\xff\xd8 another \xff\xd9"),
    ):
        SCRATCHED.save(f"in.{suffix}")
        Path(f"in.{suffix}").write_bytes(Path(f"in.{suffix}").read_bytes() + tail)
        assert re.search("credentials|data after", restore(f"in.{suffix}", f"out.{suffix}"))


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1", "shift_jis"])
@pytest.mark.parametrize("chain", [("jpg", "tif", "png"), ("tif", "jpg", "tif")])
def test_text_keeps_its_bytes_across_formats(chain, encoding):
    author, comment = (f"{x} §°±".encode(encoding) for x in ("author", "comment"))
    exif = Image.Exif()
    exif[315] = author
    if chain[0] == "jpg":
        SCRATCHED.save("0.jpg", exif=exif, comment=comment)
    else:
        tags = [(315, "s", 0, author, True)]
        tifffile.imwrite(
            "0.tif", np.asarray(SCRATCHED), description=comment, extratags=tags, metadata=None
        )
    for k in (1, 2):
        restore(f"{k - 1}.{chain[k - 1]}", f"{k}.{chain[k]}")
        assert all(x in Path(f"{k}.{chain[k]}").read_bytes() for x in (author, comment))


def test_a_grainy_progressive_jpeg_is_written():
    grain = np.random.default_rng(0).integers(256, size=(320, 480, 3), dtype=np.uint8)
    best = [cv2.IMWRITE_JPEG_QUALITY, 100, cv2.IMWRITE_JPEG_PROGRESSIVE, 1]
    best += [cv2.IMWRITE_JPEG_SAMPLING_FACTOR, cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444]
    cv2.imwrite("in.jpg", grain, best)
    Image.fromarray(SCRATCH).resize((480, 320)).save("mask.png")
    restore("in.jpg", "out.jpg")
    with Image.open("out.jpg") as image:
        assert image.info["progressive"]
        assert np.abs(np.asarray(image).astype(int) - grain[..., ::-1])[200:].mean() < 1
