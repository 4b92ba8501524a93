"""What the scheme promises as a Cahn-Hilliard solver."""

import itertools

import numpy as np
import pytest
import torch
from helpers import close, field
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from torch_ch import ConvergenceError, damage, evolve, free_energy, inpaint
from torch_ch._experiments.crossline import cross

shapes = st.lists(st.integers(1, 9), min_size=1, max_size=3)
cases = st.tuples(shapes, st.floats(-3, 2), st.floats(0.3, 3), st.integers(0, 999), st.booleans())


def check_invariants(case, **options):
    shape, log_dt, epsilon, seed, touching = case
    phi = field(1 + seed % 6, *shape, seed=seed)
    phi = (2 * phi).clamp(-1, 1) if touching else phi
    common = {"epsilon": epsilon, "dx": (1.0, 0.8, 1.3)[: len(shape)], "spatial_dims": len(shape)}
    common["potential"] = options.pop("potential", "double_well")
    for _ in range(2):
        after = evolve(phi, dt=10**log_dt, **common, **options)
        close(after.flatten(1).mean(1), phi.flatten(1).mean(1), 1e-9)
        assert (free_energy(after, **common) <= free_energy(phi, **common) + 1e-8).all()
        if options.get("mobility") == "degenerate" or common["potential"] == "logarithmic":
            assert after.abs().max() <= 1
        phi = after


@pytest.mark.parametrize("potential", ["double_well", "logarithmic"])
@pytest.mark.parametrize("mobility", ["constant", "degenerate"])
@pytest.mark.parametrize("scheme", ["red_black", "sequential"])
@settings(max_examples=150)
@given(case=cases)
def test_native_keeps_mass_and_lowers_energy(scheme, mobility, potential, case):
    check_invariants(case, scheme=scheme, mobility=mobility, potential=potential, backend="native")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scheme": "sequential"},
        {"scheme": "unsplit"},
        {"mobility": "degenerate"},
        {"potential": "logarithmic"},
    ],
    ids=str,
)
@settings(max_examples=20)
@given(case=cases)
@pytest.mark.slow
def test_torch_keeps_mass_and_lowers_energy(options, case):
    check_invariants(case, backend="torch", **options)


def smooth(cells):
    x = (torch.arange(cells, dtype=torch.float64) + 0.5) / cells * torch.pi
    return 0.4 * x.cos()[:, None] * (2 * x).cos() + 0.2 * x.cos()


def fitted_order(errors):
    return -np.polyfit(np.arange(len(errors)), np.log2(errors), 1)[0]


@pytest.mark.parametrize("scheme", ["red_black", "sequential", "unsplit"])
def test_first_order_in_time(scheme):
    runs = [
        evolve(smooth(12), epsilon=1.0, dt=0.4 / n, steps=n, scheme=scheme)
        for n in (16, 32, 64, 128)
    ]
    order = fitted_order([(a - b).abs().max() for a, b in itertools.pairwise(runs)])
    assert order == pytest.approx(1, abs=0.1)


def test_second_order_in_space():
    runs = [
        evolve(smooth(n), epsilon=0.8, dt=1e-5, steps=2000, dx=12 / n) for n in (12, 24, 48, 96)
    ]
    changes = [run - smooth(len(run)) for run in runs]
    pooled = [torch.nn.functional.avg_pool2d(change[None], 2)[0] for change in changes[1:]]
    errors = [(a - b).square().mean().sqrt() for a, b in zip(changes, pooled, strict=False)]
    assert fitted_order(errors) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("fidelity", [0.0, 1.5])
def test_split_approaches_unsplit_with_twice_the_fidelity(fidelity):
    def gap(n):
        options = {"epsilon": 1.0, "dt": 0.4 / n, "steps": n, "target": 0.3}
        unsplit = evolve(smooth(12), scheme="unsplit", fidelity=2 * fidelity, **options)
        return (evolve(smooth(12), fidelity=fidelity, **options) - unsplit).abs().max()

    assert fitted_order([gap(n) for n in (16, 32, 64)]) == pytest.approx(1, abs=0.15)


def test_pfhub_benchmark_1b_follows_memphis():
    x, y = np.meshgrid(*[np.arange(200) + 0.5] * 2, indexing="ij")
    phi = 0.05 * (
        np.cos(0.105 * x) * np.cos(0.11 * y)
        + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
        + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y)
    )
    phi, now = phi.astype(np.float32), 0
    for time, memphis in (
        (0, 319.05),
        (5, 317.02),
        (10, 304.08),
        (20, 206.01),
        (50, 164.08),
        (100, 128.07),
    ):
        phi, now = evolve(phi, epsilon=2.5**0.5, dt=0.1, steps=40 * (time - now)), time
        assert 0.032 * free_energy(phi, epsilon=2.5**0.5) == pytest.approx(memphis, rel=0.03)


@pytest.mark.parametrize("fidelity", [0.01, 1, 1e3, 1e6])
def test_inpainting_converges_far_from_the_papers_settings(digits, fidelity):
    image, mask = digits[:4], damage.random_pixels((4, 28, 28), 0.5, seed=0)
    for epsilon, dt in itertools.product((0.25, 1, 4), (0.01, 1, 10)):
        options = {
            "preset": "paper",
            "epsilon": epsilon,
            "dt": dt,
            "steps": 10,
            "fidelity": fidelity,
        }
        exact, info = inpaint(image.double(), mask, return_info=True, **options)
        assert exact.abs().max() < 5
        assert info.residual.max() <= 1e-11
        close(inpaint(image, mask, **options), exact, 2e-3)


def test_failure_names_the_image(backend):
    phi = field(2, 20, 4, 5, dtype=torch.float32)
    phi[1, 17] *= 1e30
    with pytest.raises(ConvergenceError, match=r"image \(1, 17\).*dt"):
        evolve(phi, epsilon=1.0, dt=0.1, backend=backend, max_iterations=36)


@pytest.mark.parametrize("scheme", ["red_black", "unsplit"])
def test_too_few_iterations_raise(backend, scheme):
    backend = "auto" if scheme == "unsplit" else backend
    with pytest.raises(ConvergenceError, match="max_iterations"):
        inpaint(
            field(6, 6),
            field(6, 6) > 0,
            preset="paper",
            scheme=scheme,
            backend=backend,
            max_iterations=1,
        )


def test_damping_rescues_a_hard_step(backend):
    phi = (2 * field(9, 19, seed=7)).clamp(-1, 1)
    options = {"epsilon": 2.15, "dt": 80.2, "steps": 3, "mobility": "degenerate"}
    with pytest.raises(ConvergenceError):
        evolve(phi, backend=backend, max_iterations=8, **options)
    result, info = evolve(phi, backend=backend, return_info=True, **options)
    assert info.iterations > 8
    close(result.sum(), phi.sum(), 1e-9)


@pytest.mark.parametrize("fidelity", [1, 1000])
def test_crossline_is_connected_and_has_no_ring(fidelity):
    image, mask = cross()
    white = inpaint(image.float(), mask, preset="paper", steps=(3000, 2000), fidelity=fidelity) > 0
    assert ndimage.label(white)[1] == 1
    assert ndimage.label(~white)[1] == 4
    assert white[20:30].all() and white[:, 20:30].all()


def test_stopping_rule_is_per_image(backend):
    phi = field(3, 6, 7) * torch.tensor([0.0, 0.1, 1.0]).view(3, 1, 1) + 0.8
    options = {"epsilon": (1.5, 0.8), "dt": 0.1, "backend": backend}
    result, info = evolve(
        phi, steps=(40, 3), stop_tolerance=0.02, return_info=True, return_history=True, **options
    )
    assert info.steps[0].tolist() == [1, 1]
    assert 1 < info.steps[1, 0] < info.steps[2, 0]
    for k, (first, second) in enumerate(info.steps.tolist()):
        close(result[k], evolve(phi[k], steps=(first, second), **options), 1e-9)
        assert (info.change[k, : first - 1] >= 0.02).all()
        assert first == 40 or info.change[k, first - 1] < 0.02
        assert info.change[k].isfinite().sum() == first + second
        close(info.energy[k, 39 + second], free_energy(result[k], epsilon=0.8), 1e-12)
    close(info.change[2, 0], (evolve(phi[2], steps=(1, 0), **options) - phi[2]).abs().sum(), 1e-9)
