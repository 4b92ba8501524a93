"""Bad pixels and columns in noisy frames: drawn ones of many kinds, and real ones."""

import frames
import numpy as np
import pytest
import skimage.data
from PIL import Image
from scipy import ndimage

from torch_ch import inpaint
from torch_ch.damage import detect

BOTH = ["pixels", "lines"]
each_frame = pytest.mark.parametrize(
    ("seed", "side", "sky", "gain"),
    [(0, 96, 500, 1), (1, 128, 30, 0.37), (2, 200, 20000, 1e-6), (3, 160, 150, 40)],
)


def marks_at(places, side):
    marks = np.zeros((side, side), bool)
    marks[tuple(np.transpose(places))] = True
    return marks


@each_frame
@pytest.mark.parametrize("mean", [0.03, 0.4, 2, 8])
def test_sparse_counts_stay_and_their_hot_pixels_go(seed, side, sky, gain, mean):
    random = np.random.default_rng(seed)
    counts = frames.sparse_counts(random, side, mean)
    hot = marks_at(frames.lattice(random, side, 12).astype(int), side)
    assert not detect(gain * counts, BOTH).any()
    spoiled = counts + hot * random.integers(60, 300, hot.shape) * max(1, mean // 2)
    assert np.array_equal(detect(gain * spoiled, "pixels"), hot)


@pytest.mark.parametrize("seed", range(3))
def test_noise_on_a_floor_is_no_pepper(seed):
    random = np.random.default_rng(seed)
    counts = frames.sparse_counts(random, 128, 0.4)
    for image in (
        random.normal(0, 5, counts.shape).clip(0),
        np.where(counts > 0, random.gamma(4 * counts + 1e-9, 0.25), 0),  # counts of varying size
        random.poisson(0.003, counts.shape),
    ):
        assert not detect(image, BOTH).any()


@pytest.mark.parametrize("share", [0.0005, 0.05])
@pytest.mark.parametrize("ground", [0, 128])
def test_salt_on_a_flat_ground_is_not_taken_for_counts(ground, share):
    salt = np.random.default_rng(0).random((100, 120)) < share
    assert np.array_equal(detect(np.where(salt, 255, ground), "pixels"), salt)


@each_frame
def test_hot_and_dead_pixels_are_found_among_sharp_stars(seed, side, sky, gain):
    random = np.random.default_rng(seed)
    clean, places = frames.starry(random, side, sky, spare=12, widths=(1.5, 2))
    assert not detect(gain * clean, BOTH).any()
    hot, dead = marks_at(places[:8], side), marks_at(places[8:], side)
    image = gain * (clean + (hot * random.uniform(15, 60, hot.shape) - 15 * dead) * sky**0.5)
    assert np.array_equal(detect(image, "pixels"), hot | dead)
    assert np.array_equal(detect(image, "pixels", polarity="light"), hot)
    assert np.array_equal(detect(image, "pixels", polarity="dark"), dead)


@each_frame
@pytest.mark.parametrize("clipped", [False, True])
def test_one_bright_star_hides_nothing_and_stays(seed, side, sky, gain, clipped):
    random = np.random.default_rng(seed)
    star = frames.starlight(side, [(side / 2, side / 2 + 0.3)], [1e4 * sky**0.5], [3])
    clean = random.poisson(sky + star).clip(max=sky + 2000 * sky**0.5 if clipped else np.inf)
    hot = marks_at(frames.lattice(random, side, 20).astype(int), side) & (star < 1e-6)
    image = clean + hot * 15 * sky**0.5
    image[:, 3] += 8 * sky**0.5
    hot[:, 3] = True
    assert np.array_equal(detect(gain * image, BOTH), hot)


def test_one_huge_value_hides_no_salt_and_no_dead_row():
    clean = skimage.data.camera()[100:300, 150:400] // 4 * 3 + 30
    damaged = np.random.default_rng(0).random(clean.shape) < 0.05
    image = np.where(damaged, 255, clean).astype(np.float32)
    image[120], image[7, 7] = 90, 1e30
    damaged[120] = damaged[7, 7] = True
    assert np.array_equal(detect(image, BOTH), damaged | detect(clean, BOTH))


@each_frame
def test_clusters_are_found_whole(seed, side, sky, gain):
    random = np.random.default_rng(seed)
    clean, places = frames.starry(random, side, sky, spare=10)
    steps = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])[random.integers(4, size=(10, 6))]
    hot = marks_at((places[:, None] + steps.cumsum(1)).reshape(-1, 2), side)
    image = clean + hot * random.uniform(50, 150, hot.shape) * sky**0.5
    assert np.array_equal(detect(gain * image, "pixels"), hot)


@each_frame
def test_cosmic_rays_go_and_the_stars_stay(seed, side, sky, gain):
    random = np.random.default_rng(seed)
    clean, charge = frames.starry(random, side, sky)[0], frames.rays(random, side, side // 5)
    mask = detect(gain * (clean + charge * sky**0.5), "pixels")
    starless = ndimage.maximum_filter(clean, 7) < 1.1 * sky + 6 * sky**0.5
    assert mask[charge > 0].mean() > 0.9 and mask[(charge > 100) & starless].all()
    assert not mask[~ndimage.binary_dilation(charge > 0, np.ones((7, 7)))].any()
    assert mask[charge == 0].sum() < 0.06 * (charge > 0).sum()


@pytest.mark.parametrize("turned", [False, True])
def test_rays_are_found_between_the_lines_of_a_spectrum(turned):
    random, side = np.random.default_rng(0), 200
    places = np.arange(side) + 0.03 * np.arange(side)[:, None]
    lines = 0.5 ** (((places[..., None] - random.uniform(0, side, 14)) / 1.4) ** 2)
    clean, charge = (
        random.poisson(60 + lines @ random.uniform(30, 2000, 14)),
        frames.rays(random, side, 30),
    )
    image = clean + 8 * charge
    mask = detect(image.T, "pixels").T if turned else detect(image, "pixels")
    between = ndimage.maximum_filter(clean, 7) < 150
    assert (
        mask[(charge > 0) & between].mean() > 0.9
        and mask[charge == 0].sum() < 0.03 * (charge > 0).sum()
    )


@each_frame
@pytest.mark.parametrize("offset", [7, 40])
def test_offset_columns_are_found_whole_or_in_part(seed, side, sky, gain, offset):
    clean = frames.starry(np.random.default_rng(seed), side, sky)[0]
    error = np.zeros(clean.shape)
    error[:, 13], error[:, 27:29], error[:, 55], error[2 * side // 5 :, 83] = 1, 1.2, -1, 1.3
    image, error = gain * (clean + error * offset * sky**0.5), error
    if seed % 2:
        image, error = image.T, error.T
    for polarity, truth in (("both", error != 0), ("light", error > 0), ("dark", error < 0)):
        mask = detect(image, "lines", polarity=polarity)
        assert mask[truth].all() and mask[~truth].sum() <= 5


@each_frame
def test_a_column_that_is_only_noisier_is_found(seed, side, sky, gain):
    random = np.random.default_rng(seed)
    image = frames.starry(random, side, sky)[0]
    image[:, 41] += random.normal(0, 12 * sky**0.5, side)
    mask = detect(gain * image, "lines")
    assert mask[:, 41].mean() > 0.95 and mask.sum() == mask[:, 41].sum()


@each_frame
@pytest.mark.parametrize("slant", [0, 0.01, 0.2])
def test_spectral_lines_and_edges_are_no_damage(seed, side, sky, gain, slant):
    random = np.random.default_rng(seed)
    columns, middles = np.arange(side), np.arange(8, side - 30, 13)
    middles = middles + np.linspace(0, 0.5, len(middles))
    heights = sky**0.5 * 10 ** random.uniform(0.5, 2.5, len(middles))
    places = columns + slant * np.arange(side)[:, None]
    spectrum = 0.5 ** (((places[..., None] - middles) / 0.75) ** 2) @ heights
    spectrum[:, -20:-8] += 30 * sky**0.5
    assert not detect(gain * random.poisson(sky + spectrum), BOTH).any()


@each_frame
@pytest.mark.parametrize("flux", [2e4, 1e6])
def test_the_stripes_of_a_sinogram_are_found(seed, side, sky, gain, flux):
    clean = gain * frames.sinogram(np.random.default_rng(seed), side, 160, flux)
    gains = np.ones(160)
    gains[[45 + seed, 120 - seed]] = 0.9, 1.08
    assert not detect(clean, BOTH).any()
    assert (detect(clean * gains, "lines") == (gains != 1)).all()


@pytest.mark.parametrize("name", ["camera", "moon", "astronaut"])
def test_an_offset_column_is_found_in_a_photograph(name):
    image = np.atleast_3d(getattr(skimage.data, name)())[..., 0].astype(float)
    image[:, 400] += 40
    assert (detect(image, "lines") == (np.arange(512) == 400)).all()


def test_a_real_galaxy_loses_its_cosmic_rays_and_its_low_row(data):
    stored = np.load(data / "real/m51/m51.npz")
    image, clean = stored["image"], stored["clean"]
    mask = detect(image, "pixels")
    assert mask[image != clean].mean() > 0.975 and mask[image == clean].sum() < 500
    assert (detect(clean, "lines") == (np.arange(512) == 109)[:, None]).all()


def test_a_real_sinogram_loses_its_stripes(data):
    image = np.array(Image.open(data / "real/sinogram/neutron.tif"))
    mask = detect(image, "lines")
    assert mask[:, [314, 346]].all() and set(mask.nonzero()[1]) <= {139, 314, 346}
    bends = [np.abs(np.diff(x.astype(float), 2)).mean(0) for x in (image, inpaint(image, mask))]
    assert bends[1].max() < bends[0].max() / 5
