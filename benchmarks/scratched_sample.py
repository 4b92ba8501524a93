"""Writes the README's damaged picture and its mask. The photograph is Rachel Michetti's, CC0."""

import sys
from pathlib import Path

import matplotlib
import numpy as np
import skimage.data
from PIL import Image, ImageDraw, ImageFont

from torch_ch import damage


def main(image_path: Path, mask_path: Path) -> None:
    image = np.array(Image.fromarray(skimage.data.coffee()).resize((480, 320)))
    writing = Image.new("1", (480, 320))
    font = ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSans.ttf"), 34)
    ImageDraw.Draw(writing).text((30, 24), "Cahn-Hilliard inpainting", 1, font)
    mask = (np.array(writing) > 0) | damage.scratches((320, 480), 14, (2, 7), seed=3).numpy()
    image_path.parent.mkdir(exist_ok=True)
    Image.fromarray(np.where(mask[..., None], np.uint8(255), image)).save(image_path)
    Image.fromarray(mask).save(mask_path)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
