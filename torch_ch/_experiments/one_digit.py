"""The experiments on a single digit: sensitivity to the settings, and the animation."""

import io
from typing import Any

import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from .._inpaint import inpaint
from ..damage import stripes
from .content import Picture, Section, Table, panels

_SETTINGS = (
    *((pair, 1000) for pair in ((1.5, 0.5), (0.5, 0.5), (1.5, 1.5))),
    *(((1.5, 0.5), fidelity) for fidelity in (0.01, 0.1, 10000)),
)
_STEPS = (12, 48)
_MASK = stripes((28, 28), "A")


def _restored(digit: Tensor, **options: Any) -> Tensor:
    return inpaint(digit, _MASK, preset="paper", **options)


def measure_sensitivity(digit: Tensor) -> list[dict[str, Any]]:
    results = []
    for epsilon, fidelity in _SETTINGS:
        error = (_restored(digit, epsilon=epsilon, fidelity=fidelity) - digit).abs()
        errors = {"damaged": float(error[_MASK].mean()), "known": float(error[~_MASK].mean())}
        results.append({"epsilon": epsilon, "fidelity": fidelity, "mean_error": errors})
    return results


def sensitivity_section(results: list[dict[str, Any]], digit: Tensor) -> Section:
    fields, rows = {"Damaged": digit.masked_fill(_MASK, 0)}, []
    for result in results:
        epsilon, fidelity = result["epsilon"], result["fidelity"]
        pair = "{}, {}".format(*epsilon)
        fields[f"ε = {pair}\nλ = {fidelity}"] = _restored(digit, epsilon=epsilon, fidelity=fidelity)
        rows.append([pair, str(fidelity), *(f"{x:.4f}" for x in result["mean_error"].values())])
    table = Table("Mean absolute error", ["ε", "λ", "Damaged pixels", "Known pixels"], rows)
    text = "The settings of the paper's appendix, on one test image with our stand-in damage A."
    return Section("Sensitivity", text, [table, panels("One image under each setting.", fields)])


def _frames(digit: Tensor) -> list[Tensor]:
    counts = ((min(n, _STEPS[0]), max(0, n - _STEPS[0])) for n in range(sum(_STEPS) + 1))
    return [_restored(digit, steps=steps) for steps in counts]


def measure_animation(digit: Tensor) -> dict[str, Any]:
    return {"l1_distance": (torch.stack(_frames(digit)) - digit).abs().sum((1, 2)).tolist()}


def animation_section(results: dict[str, Any], digit: Tensor) -> Section:
    images, font = [], ImageFont.load_default(16)
    for step, field in enumerate(_frames(digit)):
        pixels = ((field.clamp(-1, 1) + 1) * 127.5).round().byte().numpy()
        image = Image.new("L", (280, 308), 255)
        image.paste(Image.fromarray(pixels).resize((280, 280), Image.Resampling.NEAREST))
        label = f"step {step}, epsilon = {1.5 if step <= _STEPS[0] else 0.5}"
        ImageDraw.Draw(image).text((4, 285), label, 0, font)
        images.append(image)
    file = io.BytesIO()
    milliseconds = [1000, *[200] * _STEPS[0], *[50] * (_STEPS[1] - 1), 2000]
    images[0].save(
        file, "GIF", save_all=True, append_images=images[1:], duration=milliseconds, loop=0
    )
    first, *_, last = results["l1_distance"]
    text = (
        f"The paper's 60 steps take the L1 distance to the original from {first:.0f} to {last:.0f}."
    )
    return Section("Healing", text, [Picture("One image, step by step.", file.getvalue(), "gif")])
