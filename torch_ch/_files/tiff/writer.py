"""Writes pages that came from another format as a TIFF."""

from pathlib import Path
from typing import Any

import tifffile
from PIL import Image
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from ..page import Page
from . import reader

_BYTE, _UNDEFINED = 1, 7


def write(pages: list[Page], path: Path) -> list[str]:
    first = pages[0].metadata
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
        # Pillow reads any bytes as Latin-1.
        extra += [(code, "s", 0, text.encode("latin-1"), True) for code, text in texts.items()]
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
                resolution=page.metadata.dpi,
                resolutionunit=RESUNIT.INCH if page.metadata.dpi else None,
                iccprofile=page.metadata.icc,
                description=page.metadata.comment,
                extratags=extra if page is pages[0] else None,
                metadata=None,
                software=False,
            )
    return first.beyond("dpi", "icc", "xmp", "iptc", "comment")
