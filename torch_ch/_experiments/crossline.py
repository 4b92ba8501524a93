"""A cross whose centre is damaged, run until the paper's stopping rule ends each stage."""

from typing import Any

import torch
from torch import Tensor

from .._inpaint import inpaint
from . import paper
from .content import Section, Table, panels

_DT, _STOP, _CAP = 0.1, 1e-4, 20_000


def cross() -> tuple[Tensor, Tensor]:
    """The image and its damage."""
    image = torch.full((50, 50), -1.0, dtype=torch.float64)
    image[20:30] = image[:, 20:30] = 1
    mask = torch.zeros(50, 50, dtype=torch.bool)
    mask[17:33, 17:33] = True
    return image, mask


def measure() -> list[dict[str, Any]]:
    image, mask = cross()
    fidelity = torch.tensor(list(paper.CROSSLINE), dtype=torch.float64)
    restored, info = inpaint(
        image.expand(len(fidelity), -1, -1),
        mask,
        preset="paper",
        fidelity=fidelity.view(-1, 1, 1),
        dt=_DT,
        steps=_CAP,
        stop_tolerance=_STOP,
        tolerance=1e-8,
        return_info=True,
    )
    return [
        {
            "fidelity": strength,
            "steps": steps.tolist(),
            "stopped": bool((steps < _CAP).all()),
            "time": _DT * int(steps.sum()),
            "l1_distance": float((field - image).abs().sum()),
            "field": [" ".join(f"{x:.2f}" for x in row) for row in field.tolist()],
        }
        for strength, field, steps in zip(paper.CROSSLINE, restored, info.steps, strict=True)
    ]


def section(results: list[dict[str, Any]]) -> Section:
    image, mask = cross()
    fields, rows = {"Original": image, "Damaged": image.masked_fill(mask, 0)}, []
    for result in results:
        strength = result["fidelity"]
        values = [[float(x) for x in row.split()] for row in result["field"]]
        fields[f"λ = {strength}"] = torch.tensor(values)
        time = f"{'' if result['stopped'] else 'over '}{result['time']:.1f}"
        their_time, their_distance = map(str, paper.CROSSLINE[strength])
        rows.append(
            [str(strength), their_time, time, their_distance, f"{result['l1_distance']:.1f}"]
        )
    text = (
        f"Stages at ε = 1.5 and 0.5 each end when a step changes the image by less than {_STOP:g} "
        "in the L1 norm. The geometry is our stand-in, so the paper's figures are a guide only."
    )
    header = ["λ", "Paper", "Stopping time", "Paper", "L1 distance to the original"]
    items = Table("Crossline", header, rows), panels("The cross, restored.", fields)
    return Section("Crossline", text, items)
