"""Autograd inside an operator's kernel."""

import contextlib
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def autograd_restored() -> Iterator[None]:
    """The dispatcher turns autograd off inside an operator, and has no public way back."""
    keys, guard = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with (
        torch.inference_mode(False),
        guard(keys.AutogradFunctionality, False),
        guard(keys.AutogradOther, False),
        guard(keys.ADInplaceOrView, False),
        torch.enable_grad(),
    ):
        yield
