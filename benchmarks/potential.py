"""What a potential of one's own costs, and what learning one gains."""

from functools import partial
from pathlib import Path
from typing import Any

import click
import torch
from torch import Tensor, nn

from torch_ch._experiments.content import Table
from torch_ch.training import ImageClassifier, _damages
from torch_ch.training._digits import load_digits, to_phase

from .common import best_seconds, data_dir, half_damaged_digits, run_passes
from .recognition import right_answers, with_interval


class _DoubleWell(nn.Module):
    def convex(self, u: Tensor) -> Tensor:
        return u**4 / 4

    def concave(self, u: Tensor) -> Tensor:
        return 1 / 4 - u**2 / 2


def cost() -> Table:
    pixels, masks = map(torch.from_numpy, half_damaged_digits(32))
    routes: dict[str, dict[str, Any]] = {
        "The kernel": {},
        "Tensor code": {"backend": "torch"},
        "The double well as a module": {"potential": _DoubleWell()},
    }
    run = partial(run_passes, to_phase(pixels), masks, preset="paper")
    forward, both = (
        best_seconds({name: partial(run, backward, **x) for name, x in routes.items()}, 2)
        for backward in (False, True)
    )
    rows = [
        [
            name,
            *(
                f"{x:,.0f}"
                for times in (forward, both)
                for x in (1e3 * times[name], times[name] / times["The kernel"])
            ),
        ]
        for name in routes
    ]
    header = ["", "Forward, ms", "Times the kernel's", "With backward, ms", "Times the kernel's"]
    return Table("The paper's 60 steps on 32 digits", header, rows)


def gain() -> Table:
    checkpoints = sorted(Path("runs/learned_potential").glob("**/last.ckpt"))
    if not checkpoints:
        raise click.ClickException("first run the recipe learned_potential; see docs/training.md")
    model = ImageClassifier.load_from_checkpoint(checkpoints[-1]).eval()
    fills = {
        "The paper's filter": ImageClassifier("paper"),
        "Its double well, in four steps": ImageClassifier(
            model.hparams["filter"] | {"potential": "double_well"}
        ),
        "**The learned potential, in four steps**": model,
        "The default fill": ImageClassifier("default"),
    }
    reader, digits = ImageClassifier(), load_digits("mnist", data_dir())
    reader.classifier = model.classifier
    images, labels = to_phase(digits.test_images[:5000]), digits.test_labels
    right = right_answers([reader], images, labels, fills, _damages.SUITE, 250)[1][0]
    means = right.double().mean(2).T
    rows = [
        [name, with_interval(mean), with_interval(mean - means[0]) if k else ""]
        for k, (name, mean) in enumerate(zip(fills, means, strict=True))
    ]
    return Table("A learned potential", ["", "Accuracy, %", "Gain over the paper's filter"], rows)
