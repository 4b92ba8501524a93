"""JPEG and BMP, and what PNG shares with them."""

from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, JpegImagePlugin

from .page import ORIENTATION_TAG, FileProblem, Page, check_fits, check_pixel_count


def open_image(path: Path, max_pixels: int) -> Image.Image:
    """Reads the header alone. Our limit takes the place of Pillow's lower one."""
    pillows, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        image = Image.open(path, formats=("PNG", "JPEG", "BMP"))
    finally:
        Image.MAX_IMAGE_PIXELS = pillows
    if image.width * image.height > max_pixels:
        image.close()
    check_pixel_count(image.width * image.height, max_pixels)
    return image


def metadata(image: Image.Image) -> tuple[dict[str, Any], object]:
    """Page's fields for it, with the orientation taken out of the EXIF block and given apart."""
    exif = image.getexif()
    orientation = exif.pop(ORIENTATION_TAG, None)
    dpi = image.info.get("dpi")
    fields = {
        "dpi": (float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None,
        "icc": image.info.get("icc_profile"),
        "exif": exif.tobytes() if exif else None,
    }
    return fields, orientation


def read(path: Path, max_pixels: int) -> list[Page]:
    with open_image(path, max_pixels) as image:
        samples = np.asarray(image)
        fields, orientation = metadata(image)
        if isinstance(image, JpegImagePlugin.JpegImageFile):
            # The file's own tables change the known pixels least.
            details = {
                "qtables": image.quantization,
                "subsampling": JpegImagePlugin.get_sampling(image),
            }
            fields |= {"source": "jpeg", "details": details, "cmyk": image.mode == "CMYK"}
        if image.mode == "P":
            palette = np.array(image.getpalette("RGB"), np.uint8).reshape(-1, 3)
            return [Page.from_palette(samples, palette, **fields)]
        page = Page.from_samples(samples, has_alpha=image.mode == "RGBA", **fields)
    return [page.upright(orientation)]


def write_jpeg(pages: list[Page], path: Path) -> None:
    page = check_fits(pages, "JPEG", ("uint8",), alpha=False, cmyk=True)
    options = page.details if page.source == "jpeg" else {"quality": 95, "subsampling": 0}
    known = {"dpi": page.dpi, "icc_profile": page.icc, "exif": page.exif}
    _to_image(page).save(path, "JPEG", **options, **{k: v for k, v in known.items() if v})


def write_bmp(pages: list[Page], path: Path) -> None:
    page = check_fits(pages, "BMP", ("uint8",), alpha=False)
    if page.icc:
        raise FileProblem("BMP cannot hold its ICC profile; give the output a .png name")
    if page.palette is not None:
        image = Image.fromarray(page.current_indices())
        image.putpalette(page.palette.tobytes())
    elif page.bits == 1 and page.colour.shape[2] == 1:
        image = Image.fromarray(page.colour[..., 0] != 0)
    else:
        image = _to_image(page)
    image.save(path, "BMP", dpi=page.dpi or (0, 0))


def _to_image(page: Page) -> Image.Image:
    height, width, channels = page.colour.shape
    mode = {1: "L", 3: "RGB", 4: "CMYK"}[channels]
    return Image.frombytes(mode, (width, height), page.widened().colour.tobytes())
