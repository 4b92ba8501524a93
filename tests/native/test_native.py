"""The CPU library in a process: threads, forks, signals and memory."""

import ctypes
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from helpers import field, speckle
from torch.utils.data import DataLoader

from torch_ch import CHInpaint, evolve, inpaint
from torch_ch._native import library
from torch_ch._native.calls import raise_for
from torch_ch._native.images import ChImages
from torch_ch._steady.native_fill import ChFill


@pytest.mark.parametrize("preset", ["multiscale", "paper"])
@pytest.mark.parametrize("shape", [(70, 28, 28), (1, 300, 280), (9, 200, 200), (1, 30, 40, 50)])
def test_results_do_not_depend_on_the_thread_count(preset, shape):
    def run(threads):
        torch.set_num_threads(threads)
        image = field(*shape, dtype=torch.float32).requires_grad_()
        epsilon = torch.tensor([1.5, 0.8], requires_grad=True)
        options = {"preset": preset, "value_range": (-1, 1), "spatial_dims": len(shape) - 1}
        result = inpaint(image, speckle(*shape, share=0.2), epsilon=epsilon, steps=2, **options)
        return result, *torch.autograd.grad(result, (image, epsilon), image.detach())

    expected = run(1)
    for threads in (2, 5):
        torch.testing.assert_close(run(threads), expected, atol=0, rtol=0)


@pytest.mark.parametrize("options", [{}, {"preset": "smooth"}, {"ignore": True}], ids=str)
@pytest.mark.parametrize("shape", [(70, 28, 28), (1, 340, 700), (3, 270, 260), (1, 30, 40, 70)])
def test_steady_states_do_not_depend_on_the_thread_count(options, shape):
    mask = speckle(*shape, share=0.02)
    mask[..., 9:21, 5:] = True
    if "ignore" in options:
        options = {"ignore": speckle(*shape, share=0.03, seed=2)}

    def run(threads):
        torch.set_num_threads(threads)
        image = field(*shape, dtype=torch.float32).requires_grad_()
        result = inpaint(image, mask, spatial_dims=len(shape) - 1, **options)
        return result, *torch.autograd.grad(result, image, image.detach())

    expected = run(1)
    for threads in (2, 5):
        torch.testing.assert_close(run(threads), expected, atol=0, rtol=0)


@pytest.mark.parametrize("preset", ["steered", "paper"])
@pytest.mark.parametrize("threads", [1, 2])
def test_inside_forked_workers(preset, threads):
    """The parent's threads are gone in the child, which may start its own."""

    def collate(batch):
        torch.set_num_threads(1)
        images = torch.stack(batch)
        with mock.patch("torch.get_num_threads", lambda: threads):
            return layer(images)

    torch.set_num_threads(2)
    layer, images = CHInpaint(speckle(28, 28), preset=preset), field(64, 28, 28).float()
    expected = layer(images)
    loader = DataLoader(
        images,
        32,
        num_workers=2,
        multiprocessing_context="fork",
        timeout=60,
        collate_fn=collate,
    )
    assert torch.equal(torch.cat(list(loader)), expected)


def test_from_two_threads_at_once():
    torch.set_num_threads(2)
    layer = CHInpaint(speckle(28, 28))
    batches = [field(40, 28, 28, seed=seed) for seed in range(8)]
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(layer, batches))
    assert all(map(torch.equal, results, map(layer, batches)))


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((32, 28, 28), {"preset": "paper", "steps": 2**31 - 1}),
        ((1, 400, 400), {"preset": "paper", "steps": 2**31 - 1}),
        ((1, 3000, 3000), {"passes": 1000}),
    ],
)
def test_ctrl_c_ends_a_call_that_would_take_very_long(shape, options):
    image, mask = field(*shape), speckle(*shape)
    # A shell's background job inherits SIGINT as ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(
        0.5, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT)
    ).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            inpaint(image, mask, **options)
    finally:
        signal.signal(signal.SIGINT, previous)


def test_a_failed_allocation_is_a_memory_error():
    # The kernel asks for the impossible before it reads a pixel.
    images = ChImages(
        pixel_type=1, count=2**55, channels=1, pixel_strides=(1, 1, 1), size=(1, 1, 1)
    )
    status = library.cpu_library().ch_fill(*map(ctypes.byref, (images, ChFill())))
    with pytest.raises(MemoryError):
        raise_for(status)


def test_an_image_beyond_32_bit_indices_is_refused():
    with pytest.raises(ValueError, match="tiles"):
        inpaint(torch.zeros(1, 1).expand(50_000, 50_000))


def test_subnormals_still_work_after_a_call():
    evolve(field(8, 8), epsilon=1.0, dt=0.1)
    assert torch.tensor(1e-38) / 100 > 0


def test_the_operator_checks_what_it_is_handed_directly():
    image, one = torch.zeros(2, 5, 5), torch.ones(1, 1)
    settings = ("paper", [1, 1], [1.0, 1.0], None, "auto", "red_black", "constant", "double_well")
    with pytest.raises(ValueError, match="epsilon"):
        torch.ops.torch_ch.solve(
            image,
            None,
            None,
            None,
            None,
            one,
            one,
            *settings,
            0.3,
            1.0,
            1e-4,
            9,
            0.0,
            False,
            "auto",
        )
