"""If one of these fails after an upgrade, torch has changed a private part that we use."""

import re

import torch
from helpers import ROOT
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

from torch_ch._core import torch_private as private


def test_no_other_module_uses_them():
    pattern = re.compile(r"\b(torch|forward_ad)(\.\w+)*\._[A-Za-z]|\._dynamo|higher_order")
    users = [x.name for x in ROOT.glob("torch_ch/**/*.py") if pattern.search(x.read_text("utf-8"))]
    assert users == ["torch_private.py"]


def test_the_modes_are_seen():
    assert not (private.in_forward_mode() or private.dispatch_mode_count())
    with forward_ad.dual_level(), FlopCounterMode(display=False):
        assert private.in_forward_mode() and private.dispatch_mode_count()


def test_vmap_is_seen_and_seen_through():
    def look(x):
        assert private.in_func_transform() and private.unwrapped(x).shape == (3, 2)
        return x

    torch.vmap(look)(torch.zeros(3, 2))
    assert not private.in_func_transform()


def test_a_constant_is_marked_as_torch_marks_it():
    ours = private.constant_when_compiled(lambda: None)
    assert vars(ours) == vars(torch.compiler.assume_constant_result(lambda: None))


def test_a_scan_carries_its_state():
    start, columns, constants = [torch.zeros(())], [torch.arange(4.0)], (torch.tensor(2.0),)
    total, _ = private.scan(lambda s, x, k: [s + k * x, -x], start, columns, constants)
    assert total == 12


def test_autograd_works_inside_an_operator_under_torch_func():
    @torch.library.custom_op("torch_ch_tests::slope", mutates_args=())
    def slope(x: torch.Tensor) -> torch.Tensor:
        with private.autograd_restored():
            leaf = x.clone().requires_grad_()
            square = checkpoint(torch.square, leaf, use_reentrant=False)
            return torch.autograd.grad(square, leaf)[0]

    assert torch.func.grad(lambda x: x * slope(x.detach()))(torch.tensor(3.0)) == 6
