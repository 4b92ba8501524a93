"""Dead lines and dead pixels."""

import numpy as np
import pytest
import skimage.data
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from torch_ch import damage, inpaint
from torch_ch.damage import detect

PHOTO = skimage.data.camera()[100:300, 150:400]
MUTED = PHOTO // 4 * 3 + 30
GRAVEL = skimage.data.gravel()[:64, :80]
SMOOTH = skimage.data.moon()[200:264, 200:280]


def painted(image, *strokes):
    image = image.copy()
    for place, value in strokes:
        image[place] = value
    return image


@given(
    st.lists(
        st.tuples(st.booleans(), st.integers(1, 14), st.integers(1, 3), st.integers(0, 255)),
        max_size=6,
    )
)
def test_rows_and_columns_of_any_values_are_found_in_any_order(lines):
    image, truth = GRAVEL.copy(), np.zeros(GRAVEL.shape, bool)
    for turned, place, width, value in {line[:2]: line for line in lines}.values():
        where = np.s_[4 * place : 4 * place + width]
        (image.T if turned else image)[where], (truth.T if turned else truth)[where] = value, True
    assert np.array_equal(detect(image, "lines"), truth)


@pytest.mark.parametrize("value", [0, 77, 255])
@pytest.mark.parametrize("place", [np.s_[150, 120:230], np.s_[110:, 240:242], np.s_[90:102]])
def test_long_runs_and_bands_are_found(place, value):
    mask = detect(painted(PHOTO, (place, value)), "lines")
    assert mask[place].all() and mask.sum() <= mask[place].size + 2


@pytest.mark.parametrize("value", [0, 1, -0.6])
@pytest.mark.parametrize(("rows", "exact"), [(6, 0.98), (16, 0.98), (22, 0.95)])
def test_the_papers_rows_are_found(subset, value, rows, exact):
    digits = subset.train_images[:500] / 127.5 - 1
    truth = damage.random_rows(digits.shape, rows, seed=0)
    mask = detect(digits.masked_fill(truth, value), "lines")
    assert (mask == truth).flatten(1).all(1).float().mean() >= exact


def test_clean_digits_have_no_lines(subset):
    assert detect(subset.train_images, "lines").flatten(1).any(1).float().mean() < 0.002


RAMP = np.repeat(np.arange(0, 240, 8, dtype=np.uint8), 2)[:, None].repeat(70, 1)


@pytest.mark.parametrize(
    "image",
    [
        PHOTO,
        np.pad(PHOTO, 1),
        np.pad(PHOTO, ((12, 12), (0, 0))),
        np.pad(np.pad(PHOTO, 5, constant_values=255), 3),
        np.pad(np.pad(PHOTO, ((5, 5), (0, 0)), constant_values=255), ((3, 3), (0, 0))),
        painted(PHOTO, (np.s_[:80], 255)),
        painted(PHOTO, (np.s_[60:120], 0)),
        painted(PHOTO, (np.s_[60:90, 30:200], 255)),
        painted(0 * PHOTO, (np.s_[100:], 200)),
        painted(0 * PHOTO, (np.s_[20:60, 30:90], 200), (np.s_[75:120, 30:90], 200)),
        painted(0 * PHOTO, (np.s_[50, 30:200], 255)),
        RAMP,
        np.vstack([GRAVEL[:, :70], RAMP, GRAVEL[:, :70]])[::2][33:],
        np.tile(np.uint8([0, 0, 255, 255]), (40, 10)),
        np.kron(np.indices((8, 8)).sum(0) % 2, np.ones((6, 6))),
        np.where(skimage.data.page() > 110, 255, 0),
    ],
    ids=lambda _: "",
)
def test_edges_borders_and_flat_grounds_are_no_lines(image):
    assert not detect(image, "lines").any()


@pytest.mark.parametrize("margins", [2, ((15, 15), (0, 0))])
def test_a_dead_row_does_not_make_damage_of_a_border_of_its_colour(margins):
    image = painted(np.pad(PHOTO, margins), (np.s_[[60, 90, 140]], 0))
    assert detect(image, "lines").any(1).nonzero()[0].tolist() == [60, 90, 140]


@pytest.mark.parametrize("ground", [0 * RAMP + 100, RAMP, RAMP.T])
def test_a_line_on_a_plain_ground_is_found(ground):
    image = painted(ground, (20, 255))
    assert np.array_equal(detect(image, "lines"), image != ground)


def test_a_line_in_one_channel_is_marked_there_alone():
    image = painted(skimage.data.chelsea()[:99, :99], (np.s_[:, 40, 1], 0))
    assert np.array_equal(
        detect(image, "lines", channel_axis=-1), (image == 0) & (np.arange(3) == 1)
    )


def peppered(image, share, salt=0.5):
    draws = np.random.default_rng(0).random(image.shape)
    return np.where(draws < share, 255 * (draws < salt * share), image).astype("u1"), draws < share


@pytest.mark.parametrize("share", [0.005, 0.05, 0.3, 0.5])
@pytest.mark.parametrize("salt", [0, 0.5, 1])
def test_salt_and_pepper_is_found(share, salt):
    image, truth = peppered(MUTED, share, salt)
    mask = detect(image, "pixels")
    assert mask[truth].all() and mask[~truth].mean() < 1e-4


@pytest.mark.parametrize("share", [0, 0.02, 0.3, 0.5])
def test_highlights_and_black_grounds_stay(share):
    clean = painted(MUTED, (np.s_[:, :80], 0), (np.s_[30:60, 150:190], 255))
    image, truth = peppered(clean, share)
    mask = detect(image, "pixels")
    assert mask[~truth & (clean % 255 == 0)].mean() < 0.002
    assert (mask | (image == clean)).mean() > 0.995


@pytest.mark.parametrize("share", [0.1, 0.3, 0.5])
def test_a_thin_black_frame_stays_under_noise(share):
    image, truth = peppered(np.pad(MUTED, 1), share)
    mask = detect(image, "pixels")
    assert mask[1:-1, 1:-1][truth[1:-1, 1:-1]].mean() > 0.999 and mask[~truth].sum() < 0.02 * 900


def test_hot_and_dead_pixels_need_not_be_extreme():
    frame = np.random.default_rng(0).poisson(900 + 4.0 * SMOOTH).astype(np.uint16)
    faults = {(0, 0): 65535, (20, 30): 4000, (20, 31): 3500, (40, 9): 0, (63, 50): 2900}
    assert not detect(frame, "pixels").any()
    mask = detect(painted(frame, *faults.items()), "pixels")
    assert set(map(tuple, np.argwhere(mask))) == set(faults)


@pytest.mark.parametrize("name", ["astronaut", "camera", "coffee", "gravel", "page", "rocket"])
def test_clean_pictures_have_hardly_a_dead_pixel(name):
    image = getattr(skimage.data, name)()
    assert detect(image, "pixels", channel_axis=-1 if image.ndim == 3 else None).mean() < 1e-4


@pytest.mark.parametrize("name", ["high-trestle-trail", "6824316047a29c", "f28e790519eefb"])
def test_a_clipped_channel_is_no_noise(data, name):
    image = np.array(Image.open(*data.glob(f"photos/*/*{name}*")))[:512, :512]
    assert detect(image, "pixels", channel_axis=-1).mean() < 1e-4


def test_lines_are_found_beneath_noise():
    image, noise = peppered(painted(MUTED, (70, 128)), 0.2)
    noise[70] = True
    assert np.array_equal(detect(image, ["lines", "pixels"]), noise)


def test_noisy_digits_are_restored(digits):
    image, _ = peppered(((digits + 1) * 127.5).round().byte().numpy(), 0.3)
    errors = [
        (torch.from_numpy(x) / 127.5 - 1 - digits).square().mean()
        for x in (image, inpaint(image, detect(image, "pixels")))
    ]
    assert errors[1] < errors[0] / 5


@pytest.mark.parametrize(
    ("kind", "image"),
    [
        ("pixels", painted(SMOOTH, ((30, 30), SMOOTH[30, 30] + 12))),
        ("lines", painted(PHOTO, (np.s_[150, 150:175], 255))),
    ],
)
def test_sensitivity_finds_what_is_fainter_or_shorter(kind, image):
    counts = [detect(image, kind, sensitivity=x).sum() for x in (0, 0.5, 1)]
    assert counts[0] == counts[1] == 0 < counts[2]


def halftone(kind):
    grey, (y, x) = skimage.data.camera(), np.indices((512, 512))
    order = sum((2 * ((x ^ y) >> k & 1) + (y >> k & 1)) * 4 ** (2 - k) for k in range(3))
    return {
        "diffused": np.array(Image.fromarray(grey).convert("1")),
        "pale": np.array(Image.fromarray(grey // 16 + 235).convert("1")),
        "ordered": grey > 4 * order + 2,
        "screened": grey > 128 + 64 * (np.cos(0.6 * (x + y)) + np.cos(0.6 * (x - y))),
    }[kind]


@pytest.mark.parametrize("kind", ["diffused", "pale", "ordered", "screened"])
def test_a_halftone_is_no_noise_and_has_no_bad_lines(kind):
    assert not detect(halftone(kind), ["pixels", "lines"]).any()


def test_a_halftone_still_loses_a_dead_row():
    assert (
        (np.arange(512) == 100) == detect(painted(halftone("diffused"), (100, 0)), "lines").T
    ).all()


def test_a_real_drawing_stays_and_a_page_of_print_still_loses_its_salt(data):
    drawing = np.array(Image.open(data / "images/scans/test1.png"))
    assert not detect(drawing, ["pixels", "lines"]).any()
    page = np.array(Image.open(data / "images/scans/patent.png").convert("L"))[300:900, 200:800]
    image = peppered(page, 0.02)[0]
    assert detect(image, "pixels")[image != page].mean() > 0.85
