"""Writes pages as a TIFF. Those that came from one go back into a file like it."""

from pathlib import Path
from typing import Any

import tifffile
from PIL import Image
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from ..page import METADATA, Page
from . import reader, rewriter

_BYTE, _UNDEFINED = 1, 7


def write(pages: list[Page], path: Path) -> set[str]:
    if pages[0].source == "tiff":
        pages[0].stale += rewriter.write(pages, path)
        return set(METADATA)
    first = pages[0]
    tags = [(reader.XMP_TAG, _BYTE, first.xmp), (reader.IPTC_TAG, _UNDEFINED, first.iptc)]
    extra: list[Any] = [
        (code, kind, len(value), value, True) for code, kind, value in tags if value
    ]
    if first.exif:  # its plain text has a place; tifffile cannot write its directories
        exif = Image.Exif()
        exif.load(first.exif)
        texts = {
            code: x for code, x in exif.items() if isinstance(x, str) and code not in (270, 305)
        }
        extra += [(code, "s", 0, text.encode(), True) for code, text in texts.items()]
    with tifffile.TiffWriter(
        path, bigtiff=sum(page.colour.nbytes for page in pages) > 2**31
    ) as tiff:
        for page in pages:
            channels = page.colour.shape[2]
            photometric = PHOTOMETRIC.RGB if channels in (3, 4) else PHOTOMETRIC.MINISBLACK
            photometric = PHOTOMETRIC.SEPARATED if page.cmyk else photometric
            others = [EXTRASAMPLE.UNSPECIFIED] * (channels - reader.COLOURS[photometric])
            others += [EXTRASAMPLE.UNASSALPHA] * (page.alpha is not None)
            samples = page.samples()
            samples = (
                samples != 0
                if (page.bits, samples.shape[2]) == (1, 1)
                else page.widened().samples()
            )
            tiff.write(
                samples if samples.shape[2] > 1 else samples[..., 0],
                photometric=photometric,
                planarconfig="contig" if samples.shape[2] > 1 else None,
                extrasamples=others or None,
                compression="zlib",
                resolution=page.dpi,
                resolutionunit=RESUNIT.INCH if page.dpi else None,
                iccprofile=page.icc,
                description=page.comment,
                extratags=extra if page is first else None,
                metadata=None,
                software=False,
            )
    return set(METADATA) - {"exif"}
