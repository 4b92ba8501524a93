"""The optimiser of the recipes."""

from collections.abc import Iterable
from typing import Any

import torch
from lightning import Trainer


def adam(
    trainer: Trainer, parameters: Iterable[Any], rate: float, *, one_cycle: bool, **options: Any
) -> Any:
    """What `configure_optimizers` returns. One cycle warms up to `rate`, and anneals to 0."""
    # Fused Adam is much the quicker, but Lightning cannot clip its gradients under AMP.
    fused = trainer.precision == "32-true"
    optimizer = torch.optim.Adam(parameters, rate, fused=fused, **options)
    if not one_cycle:
        return optimizer
    total = int(trainer.estimated_stepping_batches)
    if total < 1:
        raise ValueError("one_cycle needs a run of known length; set max_epochs or max_steps")

    def factor(step: int) -> float:
        return max(0.0, min((step + 1) / (0.1 * total), (total - step) / (0.9 * total), 1.0))

    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
    return [optimizer], [{"scheduler": schedule, "interval": "step"}]
