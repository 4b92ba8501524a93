import pytest
import torch
from helpers import close, field, speckle
from torch.autograd import gradcheck

from torch_ch import damage, evolve, inpaint


def leaves(*values):
    return [torch.as_tensor(x, dtype=torch.float64).clone().requires_grad_() for x in values]


def check(function, inputs, backend):
    # The torch backend is slow, so it is checked along random directions.
    slow = backend != "native"
    assert gradcheck(
        function, inputs, fast_mode=slow, check_undefined_grad=not slow, atol=1e-6, rtol=1e-4
    )


@pytest.mark.parametrize(("backend", "batch"), [("native", 1), ("native", 3), ("torch", 2)])
@pytest.mark.parametrize("preset", ["paper", "multiscale"])
@pytest.mark.parametrize("scheme", ["red_black", "sequential"])
@pytest.mark.slow
def test_gradcheck_inpaint(backend, scheme, preset, batch):
    mask = speckle(batch, 4, 5)

    def run(image, epsilon, dt, fidelity, guess=None):
        return inpaint(
            image,
            mask,
            preset=preset,
            epsilon=epsilon,
            dt=dt,
            steps=(2, 1),
            fidelity=fidelity,
            initial_guess=guess,
            scheme=scheme,
            backend=backend,
        )

    image, stages = field(batch, 4, 5), ([1.2, 0.7], [0.1, 0.05])
    check(
        run,
        leaves(image, *stages, 5 + field(4, 5, seed=2), field(batch, 4, 5, seed=3) / 2),
        backend,
    )
    check(run, leaves(image, *stages, 8.0), backend)


@pytest.mark.parametrize("shape", [(1, 21), (1, 7, 12), (3, 7, 6), (1, 3, 6, 5)])
@pytest.mark.parametrize(
    ("backend", "tone"), [("native", "auto"), ("native", "binary"), ("torch", "auto")]
)
@pytest.mark.slow
def test_gradcheck_through_the_pyramid(backend, shape, tone):
    mask = speckle(*shape, share=0.1)
    mask[..., 1:5] = True

    def run(image, epsilon, dt):
        options = {"tone": tone, "spatial_dims": len(shape) - 1, "backend": backend}
        return inpaint(image, mask, epsilon=epsilon, dt=dt, steps=2, **options)

    check(run, leaves(field(*shape), [2.0, 1.0], 0.05), backend)


@pytest.mark.parametrize(
    "options",
    [
        {"mobility": "degenerate"},
        {"potential": "logarithmic"},
        {"mobility": "degenerate", "potential": "logarithmic", "scheme": "sequential"},
        {"scheme": "unsplit"},
        {"stop_tolerance": 2.5},
    ],
    ids=str,
)
@pytest.mark.parametrize("shape", [(2, 7), (1, 3, 4), (3, 2, 3, 2)])
def test_gradcheck_evolve(backend, shape, options):
    if options.get("scheme") == "unsplit" and backend == "native":
        backend = "auto"

    def run(phi, target, fidelity, epsilon, dt):
        return evolve(
            phi,
            target=target,
            fidelity=fidelity,
            epsilon=epsilon,
            dt=dt,
            steps=2,
            backend=backend,
            dx=(0.9, 1.2, 1.1)[: len(shape) - 1],
            spatial_dims=len(shape) - 1,
            **options,
        )

    fields = 0.8 * field(*shape), 0.8 * field(*shape, seed=1), 2 + field(*shape[1:], seed=2)
    check(run, leaves(*fields, 0.9, 0.1), backend)


def gradients(image, mask, **options):
    inputs = [image.clone().requires_grad_(), *leaves([1.5, 0.5], 0.1)]
    result = inpaint(inputs[0], mask, epsilon=inputs[1], dt=inputs[2], **options)
    return torch.autograd.grad(result, inputs, field(*image.shape, seed=5, dtype=image.dtype))


@pytest.mark.parametrize("preset", ["paper", "multiscale"])
@pytest.mark.slow
def test_backends_agree_on_real_digits_over_the_whole_schedule(digits, preset):
    image, mask = digits[:5].double(), damage.random_pixels((5, 28, 28), 0.5, seed=0)
    expected = gradients(image, mask, preset=preset, backend="torch")
    for ours, theirs in zip(gradients(image, mask, preset=preset), expected, strict=True):
        close(ours, theirs, 1e-7, 1e-7)


@pytest.mark.parametrize("preset", ["paper", "multiscale"])
@pytest.mark.parametrize("shape", [(17, 9, 11), (1, 45, 70), (1, 5, 6, 40)])
def test_float32_gradients_follow_float64(isa, preset, shape):
    image, mask = field(*shape), speckle(*shape, share=0.05)
    mask[..., 2:5, 3:] = True
    options = {"preset": preset, "steps": 3, "spatial_dims": len(shape) - 1}
    exact = gradients(image, mask, **options)
    for ours, theirs in zip(gradients(image.float(), mask, **options), exact, strict=True):
        close(ours, theirs, 2e-3, 2e-3)


@pytest.mark.parametrize("preset", ["paper", "multiscale"])
def test_gradients_under_nan_damage_are_zero(backend, preset):
    mask = speckle(3, 6, 7)
    mask[2] = True
    image = field(3, 6, 7).masked_fill(mask, torch.nan)
    with pytest.warns(UserWarning, match="no known pixel"):
        grads = gradients(image, None, preset=preset, steps=2, backend=backend)
    assert all(grad.isfinite().all() for grad in grads)
    assert (grads[0][mask] == 0).all()
    assert (grads[0][~mask] != 0).all()


@pytest.mark.parametrize("shape", [(8, 40, 40), (1, 100, 110)])
def test_checkpointed_segments_match_one_tape(shape):
    """Long enough to overflow the tape; short runs, chained by autograd, do not."""
    options = {"epsilon": 2.0, "dt": 0.01, "target": 0.1, "fidelity": 0.1}
    (phi,) = leaves(field(*shape))
    chained = phi
    for _ in range(5):
        chained = evolve(chained, steps=100, **options)
    weights = field(*shape, seed=1)
    (expected,) = torch.autograd.grad(chained, phi, weights)
    close(torch.autograd.grad(evolve(phi, steps=500, **options), phi, weights)[0], expected, 1e-8)


@pytest.mark.parametrize("preset", ["paper", "multiscale"])
@pytest.mark.parametrize("steps", [0, (0, 1), (1, 0)])
def test_stages_without_steps(backend, preset, steps):
    def run(image, epsilon):
        return inpaint(image, mask, preset=preset, epsilon=epsilon, steps=steps, backend=backend)

    mask = speckle(4, 5)
    check(run, leaves(field(4, 5), [1.2, 0.7]), backend)


def test_second_derivatives_of_the_time_stepping_raise():
    (image,) = leaves(field(4, 5))
    loss = inpaint(image, speckle(4, 5), preset="paper").sum() + image.square().sum()
    (grad,) = torch.autograd.grad(loss, image, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives"):
        grad.sum().backward()
    mask = speckle(4, 5)
    with pytest.raises(NotImplementedError):
        torch.func.hessian(lambda x: inpaint(x, mask, preset="paper").square().sum())(image)


def test_forward_mode_of_the_time_stepping_raises():
    image, mask = field(4, 5), speckle(4, 5)
    with pytest.raises(NotImplementedError):
        torch.func.jvp(lambda x: inpaint(x, mask, preset="paper"), (image,), (image,))
    with torch.autograd.forward_ad.dual_level(), pytest.raises(NotImplementedError):
        inpaint(torch.autograd.forward_ad.make_dual(image, image), mask, preset="paper")
