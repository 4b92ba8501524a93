"""The recipes' learning rates."""

from collections.abc import Iterable
from typing import Any

import torch
from lightning import Trainer


def adam(
    trainer: Trainer, parameters: Iterable[Any], rate: float, *, one_cycle: bool, **options: Any
) -> Any:
    """What `configure_optimizers` returns."""
    # Fused Adam is much the quicker, but Lightning cannot clip its gradients under AMP.
    fused = trainer.precision == "32-true"
    optimizer = torch.optim.Adam(parameters, rate, fused=fused, **options)
    return in_one_cycle(trainer, optimizer) if one_cycle else optimizer


def in_one_cycle(trainer: Trainer, optimizer: torch.optim.Optimizer) -> Any:
    """Warms up to the optimiser's rate, and anneals to 0."""
    total = int(trainer.estimated_stepping_batches)
    if total < 1:
        raise ValueError("one_cycle needs a run of known length; set max_epochs or max_steps")

    def factor(step: int) -> float:
        return max(0.0, min((step + 1) / (0.1 * total), (total - step) / (0.9 * total), 1.0))

    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
    return [optimizer], [{"scheduler": schedule, "interval": "step"}]
