"""Mask files mean what the person drew."""

import numpy as np
import pytest
from PIL import Image

from torch_ch._files import formats, masks

DRAWN = np.zeros((32, 40), bool)
DRAWN[8:13, 5:30] = True


def painted(stroke, ground):
    return np.where(DRAWN[..., None], stroke, ground).astype(np.uint8).squeeze()


def soft():
    level = painted(255, 0)
    level[7, 5:30], level[8, 5:30] = 70, 190
    return level


@pytest.mark.parametrize(
    ("name", "pixels"),
    [
        ("bits.png", DRAWN),
        ("ones.png", painted(1, 0)),
        ("ones.tif", DRAWN.astype(np.float32)),
        ("deep.png", 65535 * DRAWN.astype(np.uint16)),
        ("white.bmp", painted((255, 255, 255), 0)),
        ("red.png", painted((200, 0, 0), 0)),
        ("red_on_white.png", painted((255, 0, 0), 255)),
        ("soft.png", soft()),
        ("lossy.jpg", painted(253, 2)),
        ("opaque.png", painted((255, 255, 255, 255), (0, 0, 0, 255))),
        ("black_on_layer.png", painted((0, 0, 0, 255), (255, 255, 255, 0))),
        ("faint_on_layer.png", painted((0, 90, 0, 100), 0)),
        ("soft_on_layer.png", np.dstack([painted(0, 0), soft()])),
    ],
)
def test_a_mask_means_what_was_drawn(tmp_path, name, pixels):
    Image.fromarray(pixels).save(tmp_path / name)
    assert np.array_equal(masks.drawn_on(formats.read(tmp_path / name)[0]), DRAWN)


def test_a_blank_jpeg_marks_nothing(tmp_path):
    Image.fromarray(painted(2, 1)).save(tmp_path / "blank.jpg", quality=100)
    assert not masks.drawn_on(formats.read(tmp_path / "blank.jpg")[0]).any()


def test_dilation_is_a_square():
    expected = np.zeros_like(DRAWN)
    expected[2:19, 0:36] = True
    assert np.array_equal(masks.dilated(DRAWN, 6), expected)
