"""The default preset: its values, what it promises, and its gradients."""

import numpy as np
import pytest
import torch
from helpers import close, field, holed, speckle
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from torch.autograd import gradcheck, gradgradcheck

from torch_ch import damage, inpaint
from torch_ch._core.grid import grid_of
from torch_ch._steady import native_fill
from torch_ch._steady.steering import Coupling, blocks_of, steered_weights
from torch_ch._steady.stencil import Stencil
from torch_ch.training._peers import fill_each

shapes = st.lists(st.integers(1, 40), min_size=1, max_size=3)


def square(size, top, left, side):
    mask = np.zeros((size, size), bool)
    mask[top : top + side, left : left + side] = True
    return mask


def scenery(size, seed=0):
    """Smooth hills with a sharp, curved edge across them, from about -2 to 2."""
    hills = ndimage.gaussian_filter(field(2, size, size, seed=seed).numpy(), (0, 5, 5))
    return hills[0] / hills[0].std() / 2 + np.sign(hills[1]) / 2


def dense_laplacian(u, movable, eta):
    """The steered L, block by block. `u` may have channels in front."""
    n, m = u.shape[-2:]
    u = u.reshape(-1, n, m)
    gx = (u[:, :-1, 1:] - u[:, :-1, :-1] + u[:, 1:, 1:] - u[:, 1:, :-1]) / 2
    gy = (u[:, 1:, :-1] - u[:, :-1, :-1] + u[:, 1:, 1:] - u[:, :-1, 1:]) / 2
    still = 1.0 - movable
    trust = 1 + 2.5 * (still[:-1, :-1] + still[:-1, 1:] + still[1:, :-1] + still[1:, 1:]) / 4

    def blur(x):
        return ndimage.convolve(x, np.ones((5, 5)), mode="constant")

    xx, xy, yy = (blur(blur(trust * x.sum(0))) for x in (gx * gx, gx * gy, gy * gy))
    trace = xx + yy + 0.002 * blur(xx + yy)
    matrix = np.zeros((n * m, n * m))

    def add(p, q, weight):
        edge = np.zeros(n * m)
        edge[p], edge[q] = 1, -1
        matrix[:] += weight * np.outer(edge, edge)

    for i, j in np.ndindex(n - 1, m - 1):
        structure = np.array([[xx[i, j], xy[i, j]], [xy[i, j], yy[i, j]]]) / trace[i, j]
        inverse = np.linalg.inv(structure + eta * np.eye(2))
        (a, b), (_, c) = inverse / np.sqrt(np.linalg.det(inverse))
        s, p = 0.08 * (a + c) + 0.35 / (a + c), i * m + j
        add(p, p + 1, (a - c) / 4 + s + (i == 0) / 2)
        add(p + m, p + m + 1, (a - c) / 4 + s + (i == n - 2) / 2)
        add(p, p + m, (c - a) / 4 + s + (j == 0) / 2)
        add(p + 1, p + m + 1, (c - a) / 4 + s + (j == m - 2) / 2)
        add(p, p + m + 1, (a + c + 2 * b) / 4 - s)
        add(p + 1, p + m, (a + c - 2 * b) / 4 - s)
    return matrix


def test_relaxation_tends_to_the_steady_state_of_the_stated_operator():
    u, movable = torch.from_numpy(scenery(30)[:11, :13]), speckle(11, 13)
    laplacian = dense_laplacian(u.numpy(), movable.numpy(), 0.01)
    assert np.linalg.eigvalsh(laplacian).min() > -1e-12
    operator, free = laplacian @ (laplacian + 0.75 * np.eye(143)), movable.numpy().ravel()
    expected = u.numpy().ravel().copy()
    expected[free] -= np.linalg.solve(operator[free][:, free], (operator @ expected)[free])
    grid = grid_of(torch.ones_like(movable), (1.0, 1.0))
    weights = steered_weights(
        u, blocks_of(grid, movable, walled=False), 0.01, 2, Coupling(u.max() - u.min())
    )
    stencil = Stencil(weights, movable, 0.75)
    close(stencil.apply(u).ravel(), operator @ u.numpy().ravel(), 1e-10)
    close(stencil.relax(u, 600, 1e-3).ravel(), expected, 1e-9)


def value_and_gradients(image, mask, guess=None, **options):
    leaves = [x.clone().requires_grad_() for x in (image, guess) if x is not None]
    named = {"initial_guess": leaves[1]} if guess is not None else {}
    result = inpaint(leaves[0], mask, **{"preset": "steered"} | named | options)
    weights = field(*image.shape, seed=5, dtype=image.dtype)
    return result.detach(), *torch.autograd.grad(result, leaves, weights)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((3, 28, 28), {}),
        ((2, 7, 9), {"passes": 1, "tone": "binary"}),
        ((1, 70, 33), {"passes": 3, "value_range": (-3, 3)}),
        ((2, 17, 19), {"guess": True}),
        ((2, 21, 35), {"ignore": True}),
        ((2, 21, 35), {"ignore": True, "guess": True, "spacing": (1, 3)}),
        ((1, 40, 41), {"spacing": (5, 1)}),
        ((1, 1, 40), {}),
        ((2, 40, 2), {}),
        ((2, 300), {"ignore": True}),
        ((2, 9, 14, 21), {}),
        ((1, 9, 14, 21), {"ignore": True, "spacing": (5, 1, 1.2)}),
        ((1, 20, 33), {"preset": "smooth"}),
        ((2, 90), {"preset": "smooth", "value_range": (-9, 9)}),
        ((1, 7, 10, 11), {"preset": "smooth", "ignore": True, "spacing": (3, 1, 1)}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:known pixels span", "ignore:some damage touches")
def test_native_and_tensor_code_agree(monkeypatch, runnable, shape, options):
    image, mask = field(*shape).cumsum(-1), holed(shape, 2)
    options = options | {"spatial_dims": len(shape) - 1}
    guess = field(*shape, seed=3) if options.pop("guess", False) else None
    if "ignore" in options:
        options["ignore"] = speckle(*shape, share=0.1, seed=7)
        mask = mask & ~options["ignore"]
    expected = value_and_gradients(image, mask, guess, backend="torch", **options)
    for isa in runnable:
        monkeypatch.setenv("TORCH_CH_ISA", isa)
        for dtype, atol in ((torch.float64, 1e-8), (torch.float32, 1e-3)):
            start = guess if guess is None else guess.to(dtype)
            found = value_and_gradients(image.to(dtype), mask, start, **options)
            for ours, theirs in zip(found, expected, strict=True):
                close(ours, theirs, atol)


@pytest.mark.parametrize("share", [0.002, 0.5], ids=["sparse", "dense"])
def test_tiles_give_what_the_whole_image_gives(monkeypatch, runnable, share):
    image = field(90, 350).cumsum(0).cumsum(1)
    mask = speckle(90, 350, share=share) | damage.scratches((90, 350), 3, 9, seed=2)
    expected = value_and_gradients(image, mask, backend="torch")
    for isa in runnable:
        monkeypatch.setenv("TORCH_CH_ISA", isa)
        turned = value_and_gradients(image.T, mask.T)[0].T
        found = turned, *value_and_gradients(image, mask)
        for ours, theirs in zip(found, (expected[0], *expected), strict=True):
            close(ours, theirs, 1e-8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("share", [0, 0.7], ids=["scratches", "dense"])
def test_the_cuts_for_threads_change_no_bit(isa, share, dtype):
    image = field(279, 677, dtype=dtype)
    mask = speckle(279, 677, share=share) | damage.scratches((279, 677), 9, (2, 30), seed=1)
    expected = inpaint(image, mask)
    for threads in (2, 7):
        torch.set_num_threads(threads)
        assert torch.equal(inpaint(image, mask), expected)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float32])
@pytest.mark.parametrize("channels", [2, 3, 4, 5])
@pytest.mark.parametrize("preset", ["steered", "smooth"])
def test_interleaved_channels_get_what_each_gets_alone(isa, preset, channels, dtype):
    images = (127 * field(2, 37, 75, channels) + 127).to(dtype)
    masks = damage.scratches((2, 37, 75), 3, 4, seed=0)
    masks[1, 20:, 50:] = True
    result = inpaint(images, masks, channel_axis=-1, preset=preset)
    for k in range(channels):
        assert torch.equal(result[..., k], inpaint(images[..., k].clone(), masks, preset=preset))


@pytest.mark.parametrize("budget", [0, 1 << 20])
def test_the_gradient_does_not_depend_on_what_the_tape_keeps(monkeypatch, budget):
    image, mask = field(2, 70, 350).cumsum(-1), holed((2, 70, 350), 3)
    expected = value_and_gradients(image, mask)[1]
    monkeypatch.setattr(native_fill, "TAPE_BYTES", budget)
    close(value_and_gradients(image, mask)[1], expected, 1e-12)


def test_backends_agree_on_real_digits_and_gradients_stay_modest(digits):
    """Flat backgrounds, where faint ripples must not steer."""
    image, mask = digits.double(), damage.random_pixels((64, 28, 28), 0.5, seed=0)
    expected = value_and_gradients(image[:6], mask[:6], backend="torch")
    for ours, theirs in zip(value_and_gradients(image[:6], mask[:6]), expected, strict=True):
        close(ours, theirs, 1e-7)
    for mask in (mask, damage.random_rows((64, 28, 28), 8, seed=0)):  # noqa: B020
        assert value_and_gradients(image.float() + 1, mask)[1].abs().max() < 100


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((2, 7, 6), {}),
        ((1, 6, 9), {"tone": "binary", "passes": 3}),
        ((1, 8, 7), {"ignore": speckle(8, 7, share=0.15, seed=3), "spacing": (1, 1.3)}),
        ((1, 21), {}),
        ((1, 3, 6, 5), {}),
        ((1, 6, 7), {"preset": "smooth"}),
    ],
    ids=str,
)
def test_gradcheck(backend, shape, options):
    mask = speckle(*shape, share=0.1)
    mask[..., 1:5] = True
    options = {"preset": "steered", "spatial_dims": len(shape) - 1, "backend": backend} | options
    checks = {"fast_mode": backend == "torch", "atol": 1e-6, "rtol": 1e-4}
    image, guess = field(*shape).requires_grad_(), field(*shape, seed=3).requires_grad_()
    assert gradcheck(lambda x: inpaint(x, mask, **options), image, **checks)
    if options["preset"] == "steered":
        assert gradcheck(
            lambda x, start: inpaint(x, mask, initial_guess=start, **options),
            (image, guess),
            **checks,
        )


@pytest.mark.parametrize("preset", ["steered", "smooth"])
def test_second_derivatives_and_forward_mode(preset):
    image, mask = field(2, 5, 6).requires_grad_(), speckle(5, 6)

    def run(x):
        return inpaint(x, mask, preset=preset)

    assert gradgradcheck(run, image, fast_mode=True, check_undefined_grad=False)
    direction, weights = field(2, 5, 6, seed=2), field(2, 5, 6, seed=3)
    _, tangent = torch.func.jvp(run, (image.detach(),), (direction,))
    (gradient,) = torch.autograd.grad(run(image), image, weights)
    close((tangent * weights).sum(), (gradient * direction).sum(), 1e-8)


@pytest.mark.parametrize("value", [0.0, 3.0])
def test_gradients_are_finite_on_flat_regions_and_zero_under_nan(backend, value):
    image, mask = torch.full((2, 24, 24), value), damage.box((2, 24, 24), 9, seed=0)
    image[1, :, 20:] = 7
    _, gradient = value_and_gradients(image.masked_fill(mask, torch.nan), None, backend=backend)
    assert gradient.isfinite().all() and (gradient[mask] == 0).all()


@given(shapes, st.integers(0, 999), st.floats(-30, 30), st.floats(-3, 3))
def test_known_pixels_stay_and_the_fill_is_in_range(shape, seed, log_scale, offset):
    image = (10**log_scale * (field(2, *shape, seed=seed) + offset)).float()
    masks = holed(image.shape, seed)
    result = inpaint(image, masks, spatial_dims=len(shape))
    for before, after, mask in zip(image, result, masks, strict=True):
        assert torch.equal(after[~mask], before[~mask])
        assert before[~mask].min() <= after.min() and after.max() <= before[~mask].max()
        assert torch.equal(after, inpaint(before, mask, spatial_dims=len(shape)))


@given(st.integers(2, 90), st.integers(2, 90), st.integers(0, 999), st.integers(-90, 110))
def test_a_power_of_two_changes_nothing_else(height, width, seed, exponent):
    image = field(height, width, seed=seed, dtype=torch.float32)
    mask = damage.scratches(image.shape, 2, 1 + seed % 9, seed=seed)
    mask[0, 0] = False
    close(inpaint(image * 2.0**exponent, mask) / 2.0**exponent, inpaint(image, mask), 1e-4)


@given(shapes, st.integers(0, 999), st.sampled_from([None, (1.0, 3.0, 2.0)]))
def test_bytes_are_the_rounded_floats(shape, seed, spacing):
    image = (127.5 + 127.5 * field(2, *shape, seed=seed)).byte()
    options = {"spatial_dims": len(shape), "spacing": spacing and spacing[: len(shape)]}
    mask = holed(image.shape, seed)
    close(inpaint(image, mask, **options), inpaint(image.float(), mask, **options), 0.501)


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [(np.float32, x) for x in (1e-25, 1e-8, 1e13, 1e25, 1e38)] + [(float, 1e-250), (float, 1e300)],
)
def test_scaling_the_image_scales_the_fill(request, backend, dtype, scale):
    image, mask = torch.from_numpy(scenery(40)), damage.scratches((40, 40), 2, 6, seed=0)
    scaled = torch.from_numpy((image.numpy() * scale).astype(dtype))
    value, gradient = value_and_gradients(scaled, mask, backend=backend)
    expected = value_and_gradients(image, mask)
    close(value.double() / scale, expected[0], 1e-4)
    if backend == "torch" and scale == 1e38:
        request.applymarker(pytest.mark.xfail(reason="autograd's products overflow", strict=True))
    close(gradient, expected[1], 2e-3)


@pytest.mark.parametrize("side", [4, 7, 16, 24, 33, 64, 100, 200])
def test_a_plane_comes_back(side):
    size = side + 2 * max(16, side // 5)
    y, x = np.mgrid[:size, :size].astype(np.float32)
    for k, angle in enumerate(np.linspace(0, np.pi, 8, endpoint=False)):
        plane = np.float32(np.cos(angle)) * x + np.float32(np.sin(angle)) * y
        mask = square(size, (size - side) // 2 + k - 3, (size - side) // 2 + k % 3, side)
        close(inpaint(plane, mask), plane, 0.01 * np.ptp(plane[mask]))


def test_many_passes_settle():
    image, mask = scenery(128), square(128, 30, 33, 70)
    errors = [np.abs(inpaint(image, mask, passes=n) - image)[mask].mean() for n in (2, 100)]
    assert errors[1] < 1.3 * errors[0]


def test_a_hole_in_a_grey_stamp_on_a_page_stays_grey():
    page = np.full((120, 120), 255, np.uint8)
    page[::6, :50], page[40:100, 56:116] = 0, 170
    assert (inpaint(page, square(120, 62, 78, 14))[40:100, 56:116] == 170).all()


def test_a_hole_in_a_small_object_keeps_its_depth():
    depth = np.full((120, 120), 800, np.uint16)
    depth[:, 60:], depth[40:70, 10:40] = 3000, 1500
    close(inpaint(depth, square(120, 51, 21, 8)).astype(int), depth.astype(int), 1)


def test_a_hole_in_a_coloured_patch_keeps_its_colour():
    image = np.full((120, 120, 3), 255, np.uint8)
    image[:, :60], image[40:70, 70:100] = 0, (200, 120, 60)
    assert (inpaint(image, square(120, 51, 81, 8), channel_axis=-1) == image).all()


@pytest.mark.parametrize("outlier", [1e8, 9.97e36, -3.4e38])
@pytest.mark.parametrize("more", [0, 0.3], ids=["alone", "beside_other_damage"])
def test_a_distant_outlier_does_not_sway_the_fill(backend, outlier, more):
    terrain, hole = (1200 + 30 * scenery(112)).astype(np.float32), square(112, 10, 12, 14)
    terrain[0, -2:] = 1000, 1400  # so that neither fill meets its clamp
    mask = hole | (speckle(112, 112, share=more).numpy() & square(112, 90, 90, 22))
    mask[108, 108] = False
    expected = inpaint(terrain, mask, backend=backend)
    terrain[108, 108] = outlier
    close(inpaint(terrain, mask, backend=backend)[hole], expected[hole], 5e-3)


def test_a_faint_sky_beside_a_distant_star_is_as_good_as_in_float64():
    sky, mask = 0.02 + 0.005 * scenery(100), square(100, 12, 15, 12)
    sky[90, 90] = 6e4
    close(inpaint(sky.astype(np.float32), mask)[mask], inpaint(sky, mask)[mask], 1e-7)


@pytest.mark.parametrize("third", [None, (20, 100, 200)])
def test_an_edge_between_two_colours_gets_only_their_blends(third):
    blue, white = np.array([20, 40, 160.0]), np.full(3, 255.0)
    y, x = np.mgrid[:80, :80]
    image, mask = np.where((x + 0.4 * y < 50)[..., None], blue, white), square(80, 30, 25, 20)
    if third:  # red then has two values, and the other channels three
        image[:3, :3] = third
    shares = (inpaint(image, mask, channel_axis=-1)[mask] - blue) / (white - blue)
    assert np.ptp(shares, axis=1).max() < 1e-4


def test_transposing_the_image_transposes_the_fill():
    image, mask = 60 * scenery(150)[:, :131], damage.scratches((150, 131), 3, 24, seed=0).numpy()
    image = image.astype(np.float32)
    close(inpaint(image.T, mask.T).T, inpaint(image, mask), 0.01)


def test_only_two_values_or_a_request_sharpen(backend):
    edge = (torch.arange(40) + torch.arange(40)[:, None] / 3 >= 26).float()
    mask = damage.stripes((40, 40), "C")
    speck = edge.clone()
    speck[0, 0] = 0.01

    def fill(image, **options):
        return inpaint(image, mask, backend=backend, **options)[mask]

    soft = fill(edge, tone="grey")
    sharp = (0.5 + 4 * (soft - 0.5)).clamp(0, 1)
    assert (sharp - soft).abs().max() > 0.1
    close(fill(edge), sharp, 1e-5)
    close(fill(edge, value_range=(-1, 3)), sharp, 1e-5)
    close(fill(speck), soft, 1e-3)
    close(fill(speck, tone="binary"), sharp, 4e-3)


def test_it_continues_stripes_that_the_peers_blur():
    y, x = np.mgrid[:96, :96]
    image = (127.5 + 100 * np.sin((x + 2 * y) / 5)).astype(np.uint8)[None]
    mask = damage.scratches((1, 96, 96), 3, 7, seed=0).numpy()

    def error(restored):
        return np.sqrt(np.mean((restored - image.astype(float))[mask] ** 2))

    assert error(inpaint(image, mask)) < 0.6 * error(fill_each("biharmonic", image, mask))
    assert error(inpaint(image, mask, passes=4)) < error(inpaint(image, mask))
