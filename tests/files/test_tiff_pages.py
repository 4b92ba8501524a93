"""Each page of a TIFF keeps what is its own, and the file keeps what we do not understand."""

import re
import struct
from pathlib import Path
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import pytest
import tifffile
from helpers import command
from PIL import Image

Y, X = np.mgrid[:40, :56]
HOLE = (abs(Y - 12) < 4) & (abs(X - 20) < 6)
TURNED = [(274, "H", 1, 6, True)]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(HOLE).save("hole.png")


def holed(values, dtype=np.uint8):
    return np.where(HOLE, 0, values).astype(dtype)


def write_pages(*pages):
    with tifffile.TiffWriter("in.tif") as tiff:
        for pixels, options in pages:
            tiff.write(pixels, metadata=None, **options)


def restore(*flags, status=0):
    flags = flags or ("--mask", "hole.png")
    return command("inpaint", "in.tif", "-o", "out.tif", "--overwrite", *flags, status=status)


def pages_of(name):
    with tifffile.TiffFile(name) as tiff:
        return [page.asarray() for page in tiff.pages]


@pytest.mark.parametrize("order", ["AaBb", "ABab", "ABa", "ABb"])
def test_a_thumbnail_follows_its_own_page(order):
    full = {"a": 60 + X, "b": 200 - 2 * Y}
    write_pages(
        *(
            (holed(full[k])[1::2, 1::2], {"subfiletype": 1})
            if k in full
            else (holed(full[k.lower()]), {})
            for k in order
        )
    )
    restore()
    for k, page in zip(order, pages_of("out.tif"), strict=True):
        assert np.abs(page - (full[k][1::2, 1::2] if k in full else full[k.lower()])).max() <= 1


@pytest.mark.parametrize("is_copy", [True, False])
def test_a_smaller_page_without_a_flag_is_an_overview_only_if_it_looks_like_one(is_copy):
    small = holed(60 + X)[1::2, 1::2] if is_copy else (200 - 2 * Y[::2, ::2]).astype(np.uint8)
    write_pages((holed(60 + X), {}), (small, {}))
    restore("--mask-color", 0)
    expected = (60 + X)[1::2, 1::2] if is_copy else small
    assert np.abs(pages_of("out.tif")[1].astype(int) - expected).max() <= 1


def test_a_thumbnail_of_another_kind_goes():
    write_pages((holed(900, np.uint16), {}), (holed(77)[::4, ::4], {"subfiletype": 1}))
    assert "thumbnail" in restore() and len(pages_of("out.tif")) == 1


def test_a_mask_hides_its_own_page_alone():
    first = np.where(HOLE, 30, 60).astype(np.uint8)
    write_pages((first, {}), (holed(200), {}), (~HOLE, {"subfiletype": 4, "photometric": "mask"}))
    command("inpaint", "in.tif", "-o", "out.tif")
    unchanged, second, mask = pages_of("out.tif")
    assert np.array_equal(unchanged, first) and (second == 200).all() and mask.all()


@pytest.mark.parametrize("layout", [{"rowsperstrip": 9}, {"tile": (16, 32), "compression": "lzw"}])
def test_each_page_follows_its_own_orientation(layout):
    upright = holed(60 + X + Y)
    turns = {3: np.rot90(upright, 2), 1: upright, 6: np.rot90(upright), 5: upright.T}
    write_pages(*((x, {"extratags": [(274, "H", 1, k, True)], **layout}) for k, x in turns.items()))
    restore()
    with tifffile.TiffFile("out.tif") as tiff:
        assert [page.tags.valueof(274) for page in tiff.pages] == [1] * 4
        assert max(np.abs(page.asarray() - (60 + X + Y)).max() for page in tiff.pages) <= 1


@pytest.mark.parametrize(
    "flavour", [{"imagej": True}, {"ome": True}, {}, {"truncate": True}], ids=str
)
def test_a_stack_turns_whole_with_its_description(flavour):
    truth = np.stack([100 * z + X + Y for z in (1, 2, 3, 4, 5)])
    said = {"axes": "ZYX"} | ({"PhysicalSizeX": 2, "PhysicalSizeY": 3} if "ome" in flavour else {})
    stored = np.rot90(holed(truth, np.uint16), axes=(1, 2))
    tifffile.imwrite(
        "in.tif", stored, metadata=said, extratags=TURNED, resolution=(2, 3), **flavour
    )
    assert "warning" not in restore()
    with tifffile.TiffFile("in.tif") as old, tifffile.TiffFile("out.tif") as new:
        assert new.series[0].kind == old.series[0].kind and new.pages[0].resolution == (3, 2)
        assert np.abs(new.asarray() - truth).max() <= 1
        sizes = dict(re.findall(r'(\w*Size[XY])="(\d+)"', new.ome_metadata or ""))
    assert sizes == (
        {"SizeX": "56", "SizeY": "40", "PhysicalSizeX": "3", "PhysicalSizeY": "2"}
        if "ome" in flavour
        else {}
    )


def ome(z, **units):
    return {
        "ome": True,
        "metadata": {"PhysicalSizeZ": z, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1, **units},
    }


@pytest.mark.parametrize(
    ("options", "spacing"),
    [
        (ome(50, PhysicalSizeZUnit="nm"), "1,2,2"),
        (ome(500, PhysicalSizeZUnit="nm", PhysicalSizeYUnit="µm", PhysicalSizeXUnit="µm"), "5,1,1"),
        (
            {
                "imagej": True,
                "resolution": (10, 10),
                "metadata": {"spacing": 50, "unit": "um", "zunit": "nm"},
            },
            "1,2,2",
        ),
        (ome(3, PhysicalSizeZUnit="pixel"), None),
    ],
)
def test_each_axis_has_a_unit_of_its_own(options, spacing):
    volume = np.sin(np.arange(6)[:, None, None] + X / 5).astype(np.float32)
    volume[2:4, HOLE] = np.nan
    tifffile.imwrite(
        "in.tif", volume, **options | {"metadata": options["metadata"] | {"axes": "ZYX"}}
    )
    assert ("--spacing" in restore("--volume")) == (spacing is None)
    found = tifffile.imread("out.tif")
    restore("--volume", "--spacing", spacing or "1,1,1")
    np.testing.assert_allclose(found, tifffile.imread("out.tif"), atol=1e-5)


@pytest.mark.parametrize(
    "large",
    [
        (np.ones((200, 200), bool), {"subfiletype": 4, "photometric": "mask"}),
        (np.ones((200, 200), np.uint8), {"subfiletype": 1}),
    ],
)
def test_a_large_mask_or_overview_is_refused_before_it_is_decoded(large):
    write_pages((holed(60), {}), (large[0], large[1] | {"compression": "zlib"}))
    with tifffile.TiffFile("in.tif") as tiff, Path("in.tif").open("r+b") as file:
        file.seek(tiff.pages[1].dataoffsets[0])
        file.write(b"no decoder takes this")
    assert "--max-pixels" in restore("--mask", "hole.png", "--max-pixels", 10_000, status=1)


def test_a_resolution_unit_of_zero_is_no_unit():
    write_pages((holed(60), {}))
    with tifffile.TiffFile("in.tif", mode="r+") as tiff:
        tiff.pages[0].tags["ResolutionUnit"].overwrite(0)
    restore()
    assert (np.asarray(Image.open("out.tif")) == 60).all()


def test_what_holds_or_signs_the_old_pixels_goes_and_is_named():
    caption = b"8BIM\x04\x04\0\0\0\0\0\3CC0\0"
    resources = b"8BIM\x04\x0c\0\0\0\0\0\x09THUMBNAIL\0" + caption
    xmp = b"<x><xmp:Thumbnails><a>PREVIEW</a></xmp:Thumbnails><b>CC0</b></x>"
    tags = {52545: b"SIGNATURE", 37724: b"THE LAYERS", 34377: resources, 700: xmp}
    write_pages((holed(60), {"extratags": [(k, 7, len(x), x, True) for k, x in tags.items()]}))
    printed, written = restore(), Path("out.tif").read_bytes()
    assert all(x in printed for x in ("credentials", "layers", "Photoshop's thumbnail", "XMP"))
    assert not re.search(rb"SIGNATURE|LAYERS|THUMBNAIL|PREVIEW", written)
    assert caption in written and b"<x><b>CC0</b></x>" in written


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_what_an_unknown_tag_points_to_stays_where_it_is(compression):
    options = {
        "compression": compression,
        "rowsperstrip": 8,
        "extratags": [(65000, "I", 1, 0, True)],
    }
    write_pages((holed(X * Y % 251), options))
    with Path("in.tif").open("ab") as file:
        start = file.tell()
        file.write(b"a vendor's record")
    with tifffile.TiffFile("in.tif", mode="r+") as tiff:
        tiff.pages[0].tags[65000].overwrite(start)
    restore()
    with tifffile.TiffFile("out.tif") as tiff:
        assert tiff.pages[0].tags[65000].value == start
        assert np.array_equal(holed(tiff.asarray()), holed(X * Y % 251))
    assert Path("out.tif").read_bytes()[start:].startswith(b"a vendor's record")


def test_exif_and_gps_move_with_the_file_and_a_maker_note_keeps_its_place():
    exif, note = Image.Exif(), b"NOTE" + struct.pack("<I", 1234) + b"lens"
    exif[34665], exif[34853] = {37500: note, 42036: "A lens"}, {1: "N"}
    Image.fromarray(holed(60)).save("in.tif", exif=exif.tobytes())
    restore()
    with Image.open("out.tif") as image:
        assert image.getexif().get_ifd(34665)[42036] == "A lens"
        assert image.getexif().get_ifd(34853) == {1: "N"} and (np.asarray(image) == 60).all()
    assert Path("out.tif").read_bytes().index(note) == Path("in.tif").read_bytes().index(note)


def test_lab_is_filled_across_the_sign_of_its_colours():
    lab = np.dstack([100 + Y, 2 * (X - 20), 12 - Y])
    stored = np.where(HOLE[..., None], 100, lab).astype(np.int8).view(np.uint8)
    write_pages((stored, {"photometric": "cielab"}))
    restore("--mask", "hole.png", "--compare")
    after = tifffile.imread("out.tif")
    assert (
        np.abs((after - lab + 128) % 256 - 128).max() <= 1 and Image.open("out.tif").mode == "LAB"
    )
    assert "Lab" in command("inpaint", "in.tif", "--mask", "hole.png", "-o", "out.png", status=1)


@pytest.mark.parametrize("spoilt", ["picture", "overview"])
def test_an_output_that_does_not_read_back_replaces_nothing(monkeypatch, spoilt):
    coding = {"compression": "zlib", "predictor": True}
    write_pages((holed(60), coding), (holed(60)[::2, ::2], {"subfiletype": 1, **coding}))
    Path("out.tif").write_text("earlier")
    before, encode = Path("in.tif").read_bytes(), imagecodecs.delta_encode

    def faulty(part, **options):
        return encode(part + ((len(part) == 20) == (spoilt == "overview")), **options)

    monkeypatch.setattr(imagecodecs, "delta_encode", faulty)
    assert "did not read back" in restore(status=1)
    assert Path("out.tif").read_text() == "earlier" and Path("in.tif").read_bytes() == before
    assert sorted(path.name for path in Path().iterdir()) == ["hole.png", "in.tif", "out.tif"]


@pytest.mark.parametrize("aperio", [True, False])
@pytest.mark.parametrize("label", [np.full((20, 28), 250), 70 + X[:12, :50]], ids=["white", "wide"])
def test_a_label_that_is_flagged_like_an_overview_stays_as_it_is(aperio, label):
    def said(text):
        return {"description": f"Aperio Image Library\n{text}"} if aperio else {}

    write_pages(
        (holed(60 + X), {"tile": (16, 16), **said("56x40")}),
        (holed(60 + X)[1::2, 1::2], {"subfiletype": int(not aperio), **said("56x40 -> 28x20")}),
        (label.astype(np.uint8)[:19], {"subfiletype": 1, **said("label")}),
    )
    assert ("does not look like" in restore()) != aperio
    _, thumbnail, after = pages_of("out.tif")
    assert np.array_equal(after, label[:19]) and thumbnail.min() > 60


@pytest.mark.parametrize(
    "reduce", [lambda x: x[::4, ::4], lambda x: x.reshape(10, 4, 14, 4).mean((1, 3))]
)
def test_an_overview_of_pure_noise_is_still_one(reduce):
    noise = holed(np.random.default_rng(0).integers(100, 200, X.shape))
    write_pages((noise, {}), (reduce(noise).astype(np.uint8), {"subfiletype": 1}))
    assert "warning" not in restore() and pages_of("out.tif")[1].min() >= 100


@pytest.mark.parametrize("name", ["in.tif", "an earlier name.tif"])
@pytest.mark.parametrize("damage", [0, 1], ids=["restored", "copied"])
def test_ome_names_the_output_and_not_the_input(name, damage):
    uuid = "urn:uuid:00000000-0000-4000-8000-000000000001"
    sizes = 'SizeX="56" SizeY="40" SizeZ="1" SizeC="1" SizeT="1"'
    xml = (
        f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{uuid}"><Image>'
        f'<Pixels DimensionOrder="XYZCT" Type="uint8" {sizes}><TiffData IFD="0">'
        f'<UUID FileName="{name}">{uuid}</UUID></TiffData></Pixels></Image></OME>'
    )
    write_pages((holed(60), {"description": xml}))
    command("inpaint", "in.tif", "--mask-color", damage, "-o", "é & b.ome.tif")
    found = ElementTree.fromstring(tifffile.tiffcomment("é & b.ome.tif")).find(".//{*}UUID")
    assert (found.get("FileName"), found.text) == ("é & b.ome.tif", uuid)
