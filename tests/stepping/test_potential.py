"""A potential that is a module, and the step that it goes through."""

import io

import numpy as np
import pytest
import torch
from helpers import close, compiled_anew, field, speckle
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from torch import nn

from torch_ch import CHInpaint, evolve, free_energy, inpaint
from torch_ch._experiments.classifiers import quiet_trainer
from torch_ch._stepping.step import CahnHilliardStep
from torch_ch.training import ImageClassifier

SCHEMES = ["red_black", "sequential", "unsplit"]
IMAGE, MASK = field(2, 5, 6), speckle(5, 6)


class Wells(nn.Module):
    """With its first weights, the double well."""

    def __init__(self, weights=(1.0, 0.0, 1.0, 0.0)):
        super().__init__()
        self.weights = nn.Parameter(torch.tensor(weights, dtype=torch.float64))

    def convex(self, u):
        return self.weights[0] * u**4 / 4 + self.weights[1] * (u - 0.3).cosh()

    def concave(self, u):
        return 0.25 - self.weights[2] * u**2 / 2 - self.weights[3] * (1 + 9 * u**2).sqrt()


class Parts(nn.Module):
    def __init__(self, convex, concave=torch.zeros_like):
        super().__init__()
        self.convex, self.concave = convex, concave


def with_gradients(function, **options):
    leaves = IMAGE.clone().requires_grad_(), torch.tensor(0.9).double().requires_grad_()
    result = function(leaves[0], epsilon=leaves[1], **options)
    return [result, *torch.autograd.grad(result.sin().sum(), leaves)]


@pytest.mark.parametrize(
    ("function", "options"),
    [
        *((inpaint, {"mask": MASK, "preset": "paper", "scheme": x, "steps": 3}) for x in SCHEMES),
        (inpaint, {"mask": MASK, "preset": "multiscale", "steps": 2}),
        (inpaint, {"mask": MASK, "preset": "paper", "steps": 9, "stop_tolerance": 0.9}),
        (evolve, {"dt": 3.0, "steps": 2, "mobility": "degenerate"}),
        (evolve, {"dt": 100.0, "steps": 2, "spatial_dims": 3}),
        (free_energy, {"dx": (0.5, 2)}),
    ],
)
def test_the_double_well_as_a_module_is_the_kernel(function, options):
    ours, kernel = (with_gradients(function, **options, **x) for x in ({"potential": Wells()}, {}))
    for a, b in zip(ours, kernel, strict=True):
        close(a, b, 1e-7)


def test_the_logarithmic_potential_as_a_module_is_the_built_in_one():
    def entropy(u):
        return 0.15 * ((1 + u) * (1 + u).log() + (1 - u) * (1 - u).log())

    options = {"preset": "paper", "steps": (2, 2)}
    ours = inpaint(0.9 * IMAGE, MASK, potential=Parts(entropy, lambda u: -(u**2) / 2), **options)
    for backend in ("native", "torch"):
        built_in = inpaint(0.9 * IMAGE, MASK, potential="logarithmic", backend=backend, **options)
        close(ours, built_in, 1e-7)
    assert (ours - inpaint(0.9 * IMAGE, MASK, **options)).abs().max() > 0.01
    assert (
        inpaint(IMAGE.sign().float(), MASK, preset="paper", potential="logarithmic").abs().max()
        <= 1
    )


def test_a_step_solves_its_equation_with_derivatives_by_hand():
    v, epsilon, dt = field(7).numpy(), 0.8, 0.7

    def laplace(x):
        return np.diff(np.pad(x, 1, "edge"), 2)

    def residual(u):
        bulk = 2 * u**3 + 0.5 * np.sinh(u - 0.3) - 1.5 * v - 0.2 * 9 * v / np.sqrt(1 + 9 * v**2)
        return u - v - dt * laplace(bulk - epsilon**2 / 2 * laplace(u + v))

    options = {"epsilon": epsilon, "dt": dt, "spatial_dims": 1}
    ours = evolve(v, potential=Wells((2, 0.5, 1.5, 0.2)), **options)
    close(ours, optimize.fsolve(residual, v, xtol=1e-12), 1e-9)


@settings(max_examples=15)
@given(
    weights=st.tuples(*[st.floats(0, 5)] * 4),
    exponent=st.floats(-3, 5),
    scheme=st.sampled_from(SCHEMES),
    seed=st.integers(0, 99),
)
def test_any_convex_splitting_keeps_mass_and_loses_energy(weights, exponent, scheme, seed):
    phi, options = 1.5 * field(2, 4, 5, seed=seed), {"epsilon": 0.7, "potential": Wells(weights)}
    with torch.no_grad():
        after, info = evolve(
            phi,
            dt=10**exponent,
            steps=3,
            scheme=scheme,
            return_info=True,
            return_history=True,
            **options,
        )
        energies = torch.cat([free_energy(phi, **options)[:, None], info.energy], 1)
        close(energies[:, -1], free_energy(after, **options), 1e-10)
    close(after.sum((1, 2)), phi.sum((1, 2)), 1e-8)
    assert (energies.diff() <= 1e-9).all()


@pytest.mark.parametrize(
    "options",
    [
        *({"preset": "paper", "scheme": x, "steps": (1, 1)} for x in SCHEMES),
        {"preset": "multiscale", "steps": (1, 1), "tone": "grey"},
        {"preset": "paper", "steps": (3, 1), "stop_tolerance": 1.0},
    ],
    ids=str,
)
def test_gradcheck_of_its_parameters(options):
    layer = CHInpaint(MASK[:3, :4], potential=Wells(), **options)
    images = IMAGE[:, :3, :4] * torch.tensor([1, 0.1])[:, None, None]

    def fill(weights):
        return torch.func.functional_call(layer, {"given_potential.weights": weights}, images)

    weights = torch.tensor([1.2, 0.4, 0.8, 0.1], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(fill, weights, fast_mode=True)
    assert torch.autograd.grad(fill(weights).sin().sum(), weights)[0].all()


def test_tensor_code_runs_through_the_step_and_undoes_it_in_one_solve():
    phi, options = field(9).requires_grad_(), {"epsilon": 1.0, "dt": 9.0, "spatial_dims": 1}

    def counts(call):
        with torch.profiler.profile() as profile:
            call()
        names = [event.name for event in profile.events()]
        wanted = CahnHilliardStep.__name__, "CahnHilliardStepBackward", "aten::linalg_solve_ex"
        return [names.count(name) for name in wanted]

    result, info = evolve(phi, backend="torch", return_info=True, **options)
    assert counts(lambda: evolve(phi, backend="torch", **options)) == [1, 0, info.iterations]
    assert info.iterations > 2 and counts(result.sum().backward) == [1, 1, info.iterations + 1]


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_a_network_of_another_dtype_serves_in_any_mode(mode):
    with mode():
        network = Parts(lambda u: network.layer(u[..., None]).square().sum(-1))
        network.layer = nn.Linear(1, 3).double()
        slope, options = 2 * network.layer.weight.square().sum(), {"epsilon": 1.0, "dt": 0.5}
        ours = evolve(IMAGE.float(), potential=network, **options)
    slope = slope.item()
    close(ours, evolve(IMAGE, potential=Parts(lambda u: slope * u**2 / 2), **options), 1e-5)


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # torch's own, at any graph break
def test_a_compiled_model_leaves_the_graph_for_it():
    layer = CHInpaint(MASK, preset="paper", steps=1, potential=Wells())
    result = compiled_anew(layer, backend="aot_eager")(IMAGE)
    close(result, layer(IMAGE), 0)
    assert torch.autograd.grad(result.square().sum(), layer.potential.weights)[0].all()


FOREIGN = torch.ones((), requires_grad=True)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"potential": Wells(), "backend": "native"}, ValueError, "'torch'"),
        ({"potential": Wells(), "preset": "steered"}, ValueError, "'paper'"),
        ({"potential": "logarithmic", "preset": "auto"}, ValueError, "'paper'"),
        ({"potential": "logarithmic", "value_range": (-0.9, 0.9)}, ValueError, "value_range"),
        ({"potential": "triple_well"}, ValueError, "double_well"),
        ({"potential": nn.Identity()}, TypeError, r"convex\(u\) and concave\(u\)"),
        ({"potential": Parts(lambda u: (u**2 - 1) ** 2)}, ValueError, "not convex"),
        ({"potential": Parts(torch.sin), "scheme": "unsplit"}, ValueError, "not convex"),
        ({"potential": Parts(lambda u: u.square().sum())}, ValueError, "each cell"),
        ({"potential": Parts(lambda u: FOREIGN * u**2)}, ValueError, "not its own"),
    ],
)
def test_what_cannot_work_is_explained(options, error, message):
    with pytest.raises(error, match=message):
        inpaint(IMAGE, MASK, **{"preset": "paper"} | options)


def test_export_and_second_derivatives_are_refused():
    layer = CHInpaint(MASK, preset="paper", steps=1, potential=Wells())
    with pytest.raises(NotImplementedError, match="built-in"):
        torch.export.export(layer, (IMAGE,))
    with pytest.raises(NotImplementedError, match="first derivatives"):
        torch.autograd.grad(layer(IMAGE).sum(), layer.potential.weights, create_graph=True)


def test_a_layer_round_trips_through_a_state_dict():
    layer, twin = (
        CHInpaint(MASK, preset="paper", steps=1, potential=Wells(x)) for x in ([2.0] * 4, [1.0] * 4)
    )
    torch.save(layer.state_dict(), file := io.BytesIO())
    twin.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    close(twin(IMAGE), layer(IMAGE), 0)


@pytest.mark.parametrize(
    "make", [lambda: Wells([1.0] * 4), lambda: "learned"], ids=["module", "by name"]
)
def test_lightning_trains_it_and_stores_only_its_weights(make, tmp_path):
    def options():
        return {"preset": "paper", "steps": (1, 0), "potential": make()}

    images, masks = field(2, 28, 28).float(), speckle(2, 28, 28)
    model, path = ImageClassifier(options(), True), tmp_path / "last.ckpt"
    before = model.restore(images, masks)
    batches = torch.utils.data.DataLoader([(images[k], masks[k], k, k) for k in range(2)], 2)
    with quiet_trainer(accelerator="cpu", max_steps=1, limit_val_batches=0) as trainer:
        trainer.fit(model, batches)
        trainer.save_checkpoint(path)
    given = {"filter": options()} if make() != "learned" else {}
    again = ImageClassifier.load_from_checkpoint(path, weights_only=True, **given)
    close(again.restore(images, masks), model.restore(images, masks), 0)
    assert not torch.equal(model.restore(images, masks), before)
    if given:
        with pytest.raises(ValueError, match="filter="):
            ImageClassifier.load_from_checkpoint(path, weights_only=True)
