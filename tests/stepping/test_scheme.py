"""The solver against independent statements of the scheme."""

import numpy as np
import pytest
import reference
import torch
from helpers import close, field, speckle

from torch_ch import evolve, free_energy, inpaint
from torch_ch._stepping import banded

PRECISIONS = [(torch.float64, 1e-5), (torch.float32, 1e-3)]
SPLIT = ["red_black", "sequential"]
MODELS = [(m, p) for m in ("constant", "degenerate") for p in ("double_well", "logarithmic")]


def check_authors(data, scheme, dtype, atol, backend, cases=slice(None)):
    stored = np.load(data / "authors_solver.npz")
    image, fidelity = (torch.tensor(stored[key][cases]).to(dtype) for key in ("image", "fidelity"))
    options = {"fidelity": fidelity.view(-1, 1, 1), "scheme": scheme, "backend": backend}
    result = inpaint(image, stored["mask"][cases], preset="paper", **options)
    close(result, stored[scheme][cases], atol)


@pytest.mark.parametrize(("dtype", "atol"), PRECISIONS)
@pytest.mark.parametrize("scheme", SPLIT)
def test_native_matches_the_authors_solver(data, isa, scheme, dtype, atol):
    check_authors(data, scheme, dtype, atol, "native")
    for case in range(5):  # one image takes another layout
        check_authors(data, scheme, dtype, atol, "native", slice(case, case + 1))


@pytest.mark.parametrize(("dtype", "atol"), PRECISIONS)
@pytest.mark.parametrize("scheme", [*SPLIT, "unsplit"])
@pytest.mark.slow
def test_torch_matches_the_authors_solver(data, scheme, dtype, atol):
    check_authors(data, scheme, dtype, atol, "torch")


def check_reference(shape, scheme, backend, mobility="constant", potential="double_well"):
    phi, target = 0.8 * field(6, *shape), 0.8 * field(*shape, seed=2)
    fidelity, dx = 7.0 * speckle(*shape).double(), (0.9, 1.2, 1.1)[: len(shape)]
    theta = (0.4, 0.9) if potential == "logarithmic" else None
    expected = phi[0].numpy()
    for epsilon, dt in ((1.1, 0.05), (0.6, 0.1)):
        arrays = target.numpy(), fidelity.numpy()
        expected = reference.step(
            expected, epsilon, dt, dx, *arrays, scheme, mobility == "degenerate", theta
        )
    for batch in (phi, phi[:1]):
        result = evolve(
            batch,
            epsilon=(1.1, 0.6),
            dt=(0.05, 0.1),
            dx=dx,
            target=target,
            fidelity=fidelity,
            scheme=scheme,
            mobility=mobility,
            potential=potential,
            theta=0.4,
            theta_c=0.9,
            spatial_dims=len(shape),
            backend=backend,
        )
        close(result[0], expected, 1e-8)


@pytest.mark.parametrize("scheme", SPLIT)
@pytest.mark.parametrize("shape", [(1,), (9,), (1, 1), (1, 6), (5, 1), (2, 3), (4, 53), (3, 4, 5)])
def test_any_shape_matches_the_reference(shape, scheme, backend):
    check_reference(shape, scheme, backend)


@pytest.mark.parametrize(("mobility", "potential"), MODELS[1:])
@pytest.mark.parametrize("scheme", SPLIT)
def test_policies_match_the_reference(scheme, mobility, potential, backend):
    check_reference((5, 6), scheme, backend, mobility, potential)


@pytest.mark.parametrize("shape", [(1, 1), (8,), (4, 6), (2, 3, 4)])
def test_unsplit_matches_the_reference(shape):
    check_reference(shape, "unsplit", "auto")


def test_paper_preset_is_the_scheme_from_grey(isa):
    image, mask = field(7, 9), speckle(7, 9)
    expected = start = image.masked_fill(mask, 0).numpy()
    for epsilon in (1.5, 1.5, 0.5):
        expected = reference.step(
            expected, epsilon, 0.1, (1, 1), start, 1000.0 * ~mask.numpy(), "red_black"
        )
    close(inpaint(image, mask, preset="paper", steps=(2, 1)), expected, 1e-8)
    scaled = inpaint(
        (50 * image + 70).float(), mask, preset="paper", steps=(2, 1), value_range=(20, 120)
    )
    close(scaled, 50 * expected + 70, 0.01)


@pytest.mark.parametrize("length", [1, 2, 3, 48, 49, 50, 129, 256])
def test_banded_solves_match_dense_ones(length):
    bands, rhs = field(5, 3, length), field(3, length, seed=3)
    bands[2] += 5
    matrix = np.zeros((3, length, length))
    for k, i in np.ndindex(5, length):
        if 0 <= i + k - 2 < length:
            matrix[:, i, i + k - 2] = bands[k, :, i]
        else:
            bands[k, :, i] = 0
    for ours, theirs in ((bands, matrix), (banded.transpose(bands), matrix.swapaxes(1, 2))):
        close(
            banded.solve(ours, rhs), np.linalg.solve(theirs, rhs.numpy()[..., None])[..., 0], 1e-12
        )


def test_free_energy_by_hand():
    phi = torch.tensor([[0.0, 1.0], [-1.0, 0.5]], dtype=torch.float64)
    faces = 0.5**2 / 2 * ((1 + 0.25) / 2**2 + (1 + 2.25) / 3**2)
    close(free_energy(phi, epsilon=0.5, dx=(2, 3)), 6 * (0.25 + 0.75**2 / 4 + faces), 1e-14)
    entropy = 2 * np.log(0.5) + 1.5 * np.log(0.75) + 0.5 * np.log(0.25)
    energy = free_energy(phi, epsilon=0.5, dx=(2, 3), potential="logarithmic")
    close(energy, 6 * (0.15 * entropy + 0.5 * 1.75 + faces), 1e-14)
