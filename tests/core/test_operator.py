"""The layer as a citizen of PyTorch."""

import copy
import io
import pickle
import subprocess
import sys

import pytest
import torch
from helpers import close, compiled_anew, field, speckle
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from torch_ch import MLP, CHInpaint, evolve, inpaint

MASK = speckle(6, 7)


@pytest.fixture(params=["auto", "paper"])
def learnable(request):
    return CHInpaint(MASK, preset=request.param, steps=2, learnable=True)


@pytest.fixture(
    params=[
        {"steps": 2, "learnable": True},
        {"preset": "paper", "steps": 2, "learnable": True},
        {},
        {"preset": "smooth", "ignore": speckle(6, 7, share=0.1, seed=4), "spacing": (2, 1)},
    ],
    ids=["multiscale", "paper", "steered", "smooth"],
)
def layer(request):
    return CHInpaint(MASK, **request.param)


def images(count=3):
    return field(count, 1, 6, 7, dtype=torch.float32, seed=count)


def value_and_gradient(function, image):
    image = image.clone().requires_grad_()
    result = function(image)
    return result.detach(), torch.autograd.grad(result.square().sum(), image)[0]


def assert_same_function(ours, theirs, image):
    torch.testing.assert_close(value_and_gradient(ours, image), value_and_gradient(theirs, image))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(
            ("solve", {"preset": preset, "steps": 1, "learnable": True, "backend": backend})
            for preset in ("auto", "paper")
            for backend in ("native", "torch")
        ),
        ("fill", {"preset": "steered", "initial_guess": nn.Parameter(torch.ones(6, 7))}),
        ("fill", {"preset": "smooth", "backend": "torch"}),
        ("fill", {"tone": "labels"}),
    ],
)
@pytest.mark.filterwarnings("ignore:The .grad attribute")  # opcheck reads it on its own copies
@pytest.mark.slow
def test_opcheck(name, options):
    calls = []

    class Record(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            if operator.namespace == "torch_ch":
                calls.append((operator, args))
            return operator(*args, **(kwargs or {}))

    layer = CHInpaint(MASK, **options)
    with Record():
        value_and_gradient(layer, images())
    assert [operator.name() for operator, _ in calls] == [
        f"torch_ch::{name}",
        f"torch_ch::{name}_backward",
    ]
    for differentiable, (operator, args) in zip((True, False), calls, strict=True):
        args = [
            x.detach().requires_grad_(differentiable and x.is_floating_point())
            if torch.is_tensor(x)
            else x
            for x in args
        ]
        torch.library.opcheck(operator, args)


@pytest.mark.slow
def test_inductor_compiles_the_whole_graph():
    model = nn.Sequential(
        CHInpaint(speckle(28, 28, seed=2)),
        CHInpaint(speckle(28, 28), learnable=True, steps=1),
        MLP(),
    )
    assert_same_function(compiled_anew(model, fullgraph=True), model, field(2, 1, 28, 28).float())


def test_compiled_calls_take_new_sizes_and_settings_and_check_values():
    def run(x, epsilon, steps):
        restored, info = inpaint(x, MASK, epsilon=epsilon, steps=steps, return_info=True)
        return evolve(restored, epsilon=epsilon, dt=0.1) * info.iterations[..., None, None]

    compiled = compiled_anew(run, fullgraph=True, backend="aot_eager")
    for count, epsilon in ((2, 1.0), (3, 1.5), (5, 2.0)):
        close(compiled(images(count), epsilon, count), run(images(count), epsilon, count), 1e-6)
    with pytest.raises(ValueError, match="infinite"):
        compiled(images(5) / 0, 2.0, 5)


def test_the_compiled_default_reports_and_checks_values():
    def run(x):
        restored, info = inpaint(x, MASK, passes=3, return_info=True)
        return restored * info.steps[..., None, 1:], info.preset

    compiled = compiled_anew(run, fullgraph=True, backend="aot_eager")
    for count in (2, 3):
        assert torch.equal(compiled(images(count))[0], run(images(count))[0])
    assert compiled(images())[1] == "steered"
    with pytest.raises(ValueError, match="infinite"):
        compiled(images() / 0)


def test_export_keeps_a_dynamic_batch_and_gradients(layer):
    program = torch.export.export(layer, (images(),), dynamic_shapes=({0: torch.export.Dim("n")},))
    file = io.BytesIO()
    torch.export.save(program, file)
    exported = torch.export.load(file).module()
    assert_same_function(exported, layer, images(5))
    with pytest.raises(NotImplementedError):
        torch.func.jvp(exported, (images(),), (images(),))


def test_vmap_and_functional_gradients(layer):
    assert_same_function(torch.vmap(layer, in_dims=1, out_dims=1), layer, images())
    # torch 2.9 cannot compile the vmap of any module, but only of a function.
    compiled = compiled_anew(torch.vmap(lambda x: layer(x)), fullgraph=True, backend="aot_eager")
    assert_same_function(compiled, layer, images())
    per_sample = torch.vmap(torch.func.grad(lambda x: layer(x).square().sum()))(images())
    close(per_sample, value_and_gradient(layer, images())[1], 1e-4)
    one = images()[0, 0]
    close(torch.func.jacrev(layer)(one), torch.autograd.functional.jacobian(layer, one), 1e-4)


def test_vmap_over_masks_and_parameters():
    image, masks, epsilons = field(6, 7), speckle(3, 6, 7), torch.tensor([0.7, 1.0, 1.6])

    def loss(epsilon, mask):
        return inpaint(image, mask, preset="paper", epsilon=epsilon, steps=2).square().sum()

    expected = [torch.func.grad(loss)(*pair) for pair in zip(epsilons, masks, strict=True)]
    close(torch.vmap(torch.func.grad(loss))(epsilons, masks), torch.stack(expected), 1e-5, 1e-5)


def test_autocast_inference_mode_checkpointing_and_meta(layer):
    expected = layer(images())
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(layer(images()), expected)
    with torch.inference_mode():
        assert torch.equal(layer(images()), expected)
    assert_same_function(
        lambda x: torch.utils.checkpoint.checkpoint(layer, x, use_reentrant=False), layer, images()
    )
    value, gradient = value_and_gradient(layer.to("meta"), images().to("meta"))
    assert value.is_meta and value.shape == gradient.shape == expected.shape


def test_learnable_parameters_learn_and_stay_positive(learnable):
    layer = learnable
    optimizer = torch.optim.SGD(layer.parameters(), 1e12)
    layer(images().double()).square().sum().backward()
    assert [(p.grad != 0).all() for p in layer.parameters()] == [True] * 3
    optimizer.step()
    for value in (layer.epsilon, layer.dt, layer.fidelity):
        assert (value > 0).all() and value.isfinite().all()


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_learnable_starts_as_the_preset(preset):
    close(
        CHInpaint(MASK, preset=preset, learnable=True)(images()),
        inpaint(images(), MASK, preset=preset, scheme="red_black"),
        1e-4,
    )


def test_state_dict_deepcopy_and_pickle_round_trip(learnable):
    layer = learnable
    with torch.no_grad():
        layer.log_epsilon += 0.3
    file = io.BytesIO()
    torch.save(layer.state_dict(), file)
    file.seek(0)
    fresh = CHInpaint(learnable=True, **layer._options)
    fresh.load_state_dict(torch.load(file, weights_only=True))
    for twin in (fresh, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(images()), layer(images()))


def test_stored_names_stay(learnable):
    layer = learnable
    assert list(layer.state_dict()) == ["log_epsilon", "log_dt", "log_fidelity", "mask"]
    assert list(MLP().state_dict()) == [
        f"layers.{k}.{part}" for k in (0, 2, 4) for part in ("weight", "bias")
    ]


def test_a_mask_in_the_call_overrides_the_modules():
    other = speckle(6, 7, seed=9)
    assert torch.equal(CHInpaint(MASK)(images(), other), inpaint(images(), other))


def test_the_module_checks_options_at_once():
    with pytest.raises(TypeError, match="epsilom"):
        CHInpaint(epsilom=1)
    with pytest.raises(ValueError, match="dt"):
        CHInpaint(dt=0)
    with pytest.raises(ValueError, match="threshold"):
        CHInpaint(torch.full((3, 3), 0.5))


def test_import_loads_only_torch_and_numpy():
    heavy = "{'torchvision', 'lightning', 'PIL', 'matplotlib', 'scipy', 'click', 'torch._dynamo'}"
    code = "import sys, torch, torch_ch; torch_ch.inpaint(torch.ones(3, 3)); "
    code += f"assert not {heavy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
