"""Scattered samples, beside SciPy's griddata and a sparse direct solver."""

import numpy as np
import pytest
import torch
from helpers import close
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import ndimage, sparse
from scipy.interpolate import griddata
from scipy.sparse.linalg import spsolve

from torch_ch import damage, inpaint
from torch_ch._steady import passes
from torch_ch._steady.methods import METHODS

PATTERNS = ["random", "lattice", "lines", "clusters", "corner", "beside dense"]


def ground(shape, seed=0, waves=4):
    """From 0 to 1: a few long waves, or without any a ramp."""
    random = np.random.default_rng(seed)
    axes = np.meshgrid(*[np.linspace(0, 1, n) for n in shape], indexing="ij", sparse=True)

    def ramp():
        return sum(random.normal() * x for x in axes)

    values = (
        sum(np.sin(3.5 * ramp() + random.uniform(0, 6)) for _ in range(waves)) if waves else ramp()
    )
    return ((values - values.min()) / np.ptp(values)).astype(np.float32)


def sampled(pattern, shape, share, seed=0):
    """True where known. There are always enough samples to triangulate."""
    random, index = np.random.default_rng(seed + 1), np.indices(shape)
    noise, count = random.random(shape), max(12, round(share * np.prod(shape)))
    if pattern in ("lattice", "lines") and share < 0.5:
        across = index if pattern == "lattice" else index[-1:]
        period = min(round(share ** (-1 / len(across))) + 1, min(shape) // 4)
        return ((across + seed) % period == 0).all(0)
    if pattern == "clusters":
        centres = random.random((12, len(shape))) * shape
        away = np.min([np.linalg.norm(index.T - centre, axis=-1).T for centre in centres], 0)
        noise = noise * (away**2 + 0.002 * max(shape) ** 2)
    if pattern == "corner":
        noise = noise + (max(0.4, share ** (1 / len(shape))) < (index.T / shape).max(-1).T)
    known = noise <= np.partition(noise.ravel(), count - 1)[count - 1]
    return known | (index[-1] < 0.43 * shape[-1]) if pattern == "beside dense" else known


def gridded(values, known, spacing=1):
    """Linear between the samples, and the nearest one beyond them."""
    if values.ndim == 1:
        return np.interp(np.arange(len(values)), np.flatnonzero(known), values[known])
    nearest = ndimage.distance_transform_edt(~known, spacing, False, return_indices=True)
    result = values[tuple(nearest)]
    # Only known pixels beside the damage can be corners of its triangles.
    rim = known & ndimage.binary_dilation(~known, np.ones((3,) * known.ndim))
    linear = griddata(np.argwhere(rim) * spacing, values[rim], np.argwhere(~known) * spacing)
    result[~known] = np.where(np.isnan(linear), result[~known], linear)
    return result


def error(filled, truth, where):
    return float(np.sqrt(np.mean(np.square(filled - truth)[where])))


def fill(truth, known, **options):
    return inpaint(np.where(known, truth, np.nan), spatial_dims=truth.ndim, **options)


@settings(max_examples=60)
@given(
    pattern=st.sampled_from(PATTERNS),
    share=st.sampled_from([0.0005, 0.002, 0.01, 0.04, 0.09, 0.15, 0.3, 0.7, 0.99]),
    shape=st.one_of(
        st.tuples(st.integers(24, 200), st.integers(24, 200)),
        st.tuples(st.integers(100, 1024)),
        st.tuples(st.integers(12, 20), st.integers(12, 20), st.integers(12, 24)),
    ),
    waves=st.sampled_from([0, 4]),
    seed=st.integers(0, 99),
)
@example("random", 0.0005, (1024, 1024), 0, 0)
@example("lattice", 0.002, (1024, 700), 4, 1)
@example("lines", 0.01, (515, 1024), 4, 2)
@example("clusters", 0.01, (1000, 1024), 4, 3)
@example("corner", 0.002, (1024, 1024), 0, 4)
@example("beside dense", 0.001, (1024, 999), 4, 5)
@example("random", 0.99, (1024, 1024), 4, 6)
def test_any_samples_are_filled_about_as_well_as_griddata_does(pattern, share, shape, waves, seed):
    truth, known = ground(shape, seed, waves), sampled(pattern, shape, share, seed)
    known.flat[known.size // 2] = False
    theirs = error(gridded(truth, known), truth, ~known)
    assert error(fill(truth, known), truth, ~known) < 2 * theirs + 0.002


@pytest.mark.parametrize("preset", ["steered", "smooth", "multiscale"])
@pytest.mark.parametrize(
    ("pattern", "share", "waves"),
    [("random", 0.01, 0), ("random", 0.004, 4), ("lattice", 0.004, 0), ("lines", 0.06, 4)],
)
def test_the_error_is_near_griddatas_and_does_not_grow_with_the_image(
    preset, pattern, share, waves
):
    truth, known = ground((192, 192), waves=waves), sampled(pattern, (192, 192), share)
    small = error(fill(truth, known, preset=preset), truth, ~known)
    assert small < 1.5 * error(gridded(truth, known), truth, ~known)
    truth, known = ground((600, 600), waves=waves), sampled(pattern, (600, 600), share)
    assert error(fill(truth, known, preset=preset), truth, ~known) < small


def converged(truth, known, kappa):
    """L(Lu + kappa u) = 0 between the samples, with the plain Laplacian."""
    laplacian = sparse.csr_array((1, 1))
    for n in truth.shape:
        drop = sparse.csr_array(np.diff(np.eye(n), axis=0))
        laplacian = sparse.kronsum(drop.T @ drop, laplacian)
    matrix = sparse.csr_array(laplacian @ laplacian + kappa * laplacian)
    result, free = np.where(known, truth, 0).astype(float).ravel(), ~known.ravel()
    result[free] = spsolve(matrix[free][:, free].tocsc(), -(matrix @ result)[free])
    return result.reshape(truth.shape)


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("shape", [(900,), (70, 90), (10, 14, 18)], ids=str)
def test_thin_samples_agree_with_a_direct_solver(pattern, shape):
    truth, known = ground(shape), sampled(pattern, shape, 0.02)
    close(fill(truth.astype(float), known, preset="smooth"), converged(truth, known, 0), 1e-5)
    if len(shape) == 1:  # the default is not steered there, so it has the same kind of equation
        exact = converged(truth, known, passes.CONSTANTS[1].finest.later.kappa)
        assert error(fill(truth, known), exact, ~known) < 0.005


@pytest.mark.parametrize("share", [0.002, 0.02])
def test_samples_on_each_side_of_a_wall_fill_that_side_alone(share):
    y, x = np.indices((200, 240))
    wall, left = abs(x - 90 - y / 3) < 1.5, x < 90 + y / 3
    truth = np.where(left, ground(x.shape), 5 + ground(x.shape, 1))
    known = sampled("random", x.shape, share) & ~wall
    filled = fill(truth, known, ignore=wall)
    for side in (left & ~wall, ~left & ~wall):
        theirs = error(gridded(truth, known & side), truth, side & ~known)
        assert error(filled, truth, side & ~known) < 1.5 * theirs
    # Not even how densely the other side is known gets across.
    beside_dense = fill(truth, known | (~left & ~wall), ignore=wall, value_range=(0, 6))
    alone = fill(truth, known, ignore=wall, value_range=(0, 6))
    close(beside_dense[left & ~wall], alone[left & ~wall], 1e-5)


@pytest.mark.parametrize(
    ("shape", "spacing"), [((40, 320), (8, 1)), ((300, 50), (1, 6)), ((6, 40, 44), (7, 1, 1))]
)
def test_samples_with_spacing(shape, spacing):
    truth, known = ground(shape), sampled("random", shape, 0.01)
    theirs = error(gridded(truth, known, np.array(spacing)), truth, ~known)
    assert error(fill(truth, known, spacing=spacing), truth, ~known) < theirs


@pytest.mark.parametrize("share", [0.002, 0.02])
def test_sampled_classes_are_filled_better_than_by_the_nearest(share):
    classes, known = (5 * ground((256, 256))).astype(np.uint8), sampled("random", (256, 256), share)
    nearest = tuple(ndimage.distance_transform_edt(~known, None, False, return_indices=True))
    wrong = inpaint(classes * known, ~known, tone="labels") != classes
    assert wrong.mean() < (classes[nearest] != classes).mean()
    two_toned = classes > 2
    wrong = inpaint(two_toned & known, ~known, preset="multiscale") != two_toned
    assert wrong.mean() < 1.5 * (two_toned[nearest] != two_toned).mean()


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((40, 330), {}),  # two tiles
        ((45, 70), {"ignore": True, "spacing": (2, 1)}),
        ((500,), {}),
        ((9, 18, 21), {"ignore": True}),
        ((20, 270), {"preset": "multiscale", "steps": (2, 1)}),  # two blocks on the next level
        ((9, 18, 21), {"preset": "multiscale", "steps": (2, 1)}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:some damage touches")
@pytest.mark.slow
def test_the_kernel_and_the_tensor_code_agree_on_fill_and_gradient(
    monkeypatch, runnable, shape, options
):
    known = np.stack([sampled(name, shape, 0.015) for name in ("clusters", "beside dense")])
    values = np.stack([ground(shape) > 0.5, ground(shape)]) + 0.01 * ground(shape, 1).astype(float)
    options = options | {"spatial_dims": len(shape)}
    if "ignore" in options:
        options["ignore"] = sampled("random", shape, 0.05, seed=7) & ~known

    def run(backend):
        image = torch.tensor(np.where(known, values, np.nan), requires_grad=True)
        result = inpaint(image, backend=backend, **options).nan_to_num()
        return result, *torch.autograd.grad(result.square().mean(), image)

    expected = run("torch")
    for isa in runnable:
        monkeypatch.setenv("TORCH_CH_ISA", isa)
        for ours, theirs in zip(run("native"), expected, strict=True):
            close(ours, theirs, 1e-8)


def test_a_pixel_follows_the_samples_near_it():
    """The gradient of one pixel holds the weights with which it is interpolated."""
    known = sampled("lattice", (192, 192), 0.004)
    image = torch.tensor(np.where(known, ground(known.shape), np.nan), requires_grad=True)
    (weights,) = torch.autograd.grad(inpaint(image)[93, 94], image)
    assert weights.sum() == pytest.approx(1, abs=1e-3)
    weights[42:145, 42:145] = 0  # three samples each way
    assert weights.abs().sum() < 0.05


def test_ordinary_holes_are_filled_as_if_there_were_no_rule_for_thin_samples(monkeypatch):
    shape = (8, 96, 128)
    masks = torch.cat(
        [
            damage.box(shape, 40, seed=0),
            damage.scratches(shape, 2, 7, seed=0),
            damage.random_pixels(shape, 0.7, seed=0),
        ]
    )
    images = torch.rand(masks.shape)
    filled = inpaint(images, masks)
    without = METHODS["steered"]._replace(
        dirichlet_rule=passes.DIRICHLET_RULE._replace(full_share=0.0)
    )
    monkeypatch.setitem(METHODS, "steered", without)
    assert torch.equal(inpaint(images, masks), filled)
