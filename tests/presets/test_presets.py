"""Which preset runs, and what each refuses."""

import pickle

import pytest
import torch
from helpers import field, speckle

from torch_ch import CHInpaint, inpaint

IMAGE, MASK = field(2, 9, 8), speckle(9, 8)


@pytest.mark.parametrize(
    ("options", "preset"),
    [
        ({}, "steered"),
        ({"tone": "gray", "value_range": (-1, 1), "backend": "torch", "steps": None}, "steered"),
        (
            {"passes": 3, "spacing": 2, "ignore": ~MASK & speckle(9, 8, share=0.1, seed=3)},
            "steered",
        ),
        ({"epsilon": 2.0}, "multiscale"),
        ({"dt": 0.01}, "multiscale"),
        ({"steps": 1}, "multiscale"),
        ({"fidelity": 10.0}, "multiscale"),
        ({"scheme": "red_black"}, "multiscale"),
        ({"initial_guess": IMAGE}, "multiscale"),
        ({"tolerance": 1e-6}, "multiscale"),
        ({"stop_tolerance": 0.1}, "multiscale"),
        ({"max_iterations": 50}, "multiscale"),
        ({"return_history": True}, "multiscale"),
    ],
)
def test_auto_chooses(options, preset):
    result, info = inpaint(IMAGE, MASK, return_info=True, **options)
    assert info.preset == preset
    assert torch.equal(result, inpaint(IMAGE, MASK, preset=preset, return_info=True, **options)[0])


def test_a_layer_chooses_by_what_it_learns_and_is_given():
    assert CHInpaint(MASK, return_info=True, learnable=True)(IMAGE)[1].preset == "multiscale"
    layer = CHInpaint(MASK, return_info=True)
    assert layer(IMAGE)[1].preset == "steered"
    assert layer(IMAGE, initial_guess=IMAGE)[1].preset == "multiscale"
    with pytest.raises(ValueError, match="learnable needs preset='paper' or 'multiscale'"):
        CHInpaint(preset="steered", learnable=True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"preset": "steered", "dt": 0.1}, "dt needs preset='paper' or 'multiscale'"),
        ({"preset": "paper", "passes": 3}, "passes needs preset='steered'"),
        ({"preset": "smooth", "passes": 3}, "passes needs preset='steered'"),
        (
            {"preset": "smooth", "tone": "binary"},
            "needs preset='steered' or 'joint' or 'textured' or 'multiscale'",
        ),
        (
            {"preset": "multiscale", "ignore": MASK},
            "ignore needs preset='steered' or 'joint' or 'textured' or 'smooth'",
        ),
        ({"preset": "multiscale", "tone": "labels"}, "needs preset='steered'"),
        ({"steps": 3, "spacing": (1, 2)}, "spacing needs .* steps makes preset='auto' choose"),
    ],
)
def test_an_option_that_a_preset_cannot_honour_names_one_that_can(options, words):
    with pytest.raises(ValueError, match=words):
        inpaint(IMAGE, MASK, **options)


@pytest.mark.parametrize("preset", ["steered", "smooth", "multiscale", "paper"])
def test_the_info_keeps_its_fields_and_shapes(preset):
    _, info = inpaint(IMAGE.numpy(), MASK, preset=preset, return_info=True)
    backend, iterations, residual, steps, change, energy = info
    assert (backend, change, energy) == ("native", None, None)
    assert (iterations.shape, residual.shape, steps.shape) == ((2,), (2,), (2, 2))
    assert info.preset == pickle.loads(pickle.dumps(info)).preset == preset


def test_the_info_names_the_tensor_code_in_forward_mode():
    image, mask = field(6, 7), speckle(6, 7)
    with torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(image, image)
        assert inpaint(dual, mask, return_info=True)[1].backend == "torch"
    assert inpaint(image, mask, return_info=True)[1].backend == "native"
