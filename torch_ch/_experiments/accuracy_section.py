"""The accuracy experiment's tables, curves and galleries."""

from typing import Any

import torch
from matplotlib.figure import Figure

from ..training import _peers
from ..training._digits import to_phase
from . import paper
from .accuracy import UNMASKED, TestSet, filled
from .content import Picture, Section, Table, rendered

_TITLES = {"without": "Without", "paper": "With", "auto": "Default preset", **_peers.TITLES}
_GALLERIES = ("B", "rows:16", "pixels:0.8")
_STAND_INS = (
    "A to D are stand-ins: the paper shows its stripes only in a figure, and ours were picked so "
    "that accuracy without the filter is near the paper's."
)


def section(results: dict[str, Any], test: TestSet) -> Section:
    damages = results["damages"]
    if len(damages) < len(paper.CASES):
        return Section("Accuracy", "Not finished: run the accuracy experiment again.", [])
    fillers = [name for name in _TITLES if all(name in result for result in damages.values())]
    text = (
        f"Clean accuracy on {results['images']:,} test images: {_with_interval(results['clean'])}; "
        f"the paper has {paper.CLEAN_ACCURACY}. 'With' is the filter at the paper's settings, and "
        "'Improvement' its gain relative to 'Without'. Brackets hold 95 % intervals."
    )
    tables = [_table(title, damages, fillers) for title in paper.TABLES]
    if all(UNMASKED.keys() <= damages[case.damage].keys() for case in paper.LINE_CASES):
        tables.append(_without_masks(results))
    shown = [case for case in paper.CASES if case.damage in _GALLERIES]
    galleries = [
        _gallery(case, examples, test)
        for case in shown
        if (examples := damages[case.damage]["examples"])
    ]
    return Section("Accuracy", text, [*tables, _curves(damages, fillers), *galleries])


def _with_interval(score: dict[str, Any]) -> str:
    return "{:.3f} [{:.3f}, {:.3f}]".format(score["accuracy"], *score["interval"])


def _table(title: str, damages: dict[str, Any], fillers: list[str]) -> Table:
    rows = []
    for case in paper.TABLES[title]:
        result = damages[case.damage]
        without, with_filter, *others = (_with_interval(result[name]) for name in fillers)
        gain, interval = result["paper"]["improvement"], result["paper"]["improvement_interval"]
        ours = "n/a" if gain is None else "{:+.0%} [{:+.0%}, {:+.0%}]".format(gain, *interval)
        theirs = f"{case.without_filter:.2f}", f"{case.with_filter:.2f}"
        their_gain = f"{case.with_filter / case.without_filter - 1:+.0%}"
        rows.append(
            [case.label, theirs[0], without, theirs[1], with_filter, their_gain, ours, *others]
        )
    header = ["Damage", "Paper", "Without", "Paper", "With", "Paper", "Improvement"]
    header += [_TITLES[name] for name in fillers[2:]]
    return Table(title, header, rows, _STAND_INS if title == "Fixed stripes" else "")


def _without_masks(results: dict[str, Any]) -> Table:
    names = "without", "paper", "paper_detected", "auto", "auto_detected"
    rows = [
        [case.damage, *(_with_interval(results["damages"][case.damage][name]) for name in names)]
        for case in paper.LINE_CASES
    ]
    note = (
        "'Detected' is the column before it, with the grey lines found by damage.detect. Behind "
        "detection and the default preset, clean accuracy is "
        f"{_with_interval(results['clean_detected'])}."
    )
    header = ["Damage", "Without", "With", "Detected", "Default preset", "Detected"]
    return Table("Lines without their masks", header, rows, note)


def _curves(damages: dict[str, Any], fillers: list[str]) -> Picture:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    plots = (("Random rows", "Damaged rows"), ("Random pixels", "Damaged pixels, %"))
    for axes, (title, label) in zip(figure.subplots(1, 2, sharey=True), plots, strict=True):
        cases = paper.TABLES[title]
        x = [int(case.label.split()[0]) for case in cases]
        for k, name in enumerate(fillers):
            scores = [damages[case.damage][name] for case in cases]
            low, high = zip(*(score["interval"] for score in scores), strict=True)
            axes.plot(x, [score["accuracy"] for score in scores], f"C{k}.-", label=_TITLES[name])
            axes.fill_between(x, low, high, color=f"C{k}", alpha=0.2, linewidth=0)
        axes.plot(x, [case.without_filter for case in cases], "C0x:", label="Paper, without")
        axes.plot(x, [case.with_filter for case in cases], "C1x:", label="Paper, with")
        axes.set(xlabel=label, ylim=(0, 1), xticks=x[::1] if len(x) > 10 else x[:7])
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("Accuracy")
    figure.axes[0].legend(loc="lower left")
    return rendered("Accuracy against damage, with 95 % bands.", figure)


def _gallery(case: paper.Case, examples: list[dict[str, int]], test: TestSet) -> Picture:
    index = torch.tensor([example["index"] for example in examples])
    pixels, mask = test.damaged(case, index)
    figure = Figure(figsize=(0.4 + 1.2 * len(examples), 4), layout="constrained")
    grid = figure.subplots(3, len(examples), squeeze=False)
    for row, name, title in zip(
        grid, (None, "without", "paper"), ("Original", "Damaged", "Restored"), strict=True
    ):
        images = to_phase(pixels) if name is None else filled(name, case, pixels, mask)
        for axes, image, example in zip(row, images, examples, strict=True):
            label = int(test.labels[example["index"]])
            axes.imshow(image.numpy(), cmap="gray", vmin=-1, vmax=1)
            axes.set(xticks=[], yticks=[])
            if name is None:
                axes.set_title(f"label {label}", fontsize=9)
            else:
                verdict, colour = (
                    ("right", "darkgreen") if example[name] == label else ("wrong", "firebrick")
                )
                axes.set_title(f"{example[name]}: {verdict}", fontsize=9, color=colour)
        row[0].set_ylabel(title)
    caption = f"Damage {case.damage}: the first cases that the filter rescues, then makes worse."
    return rendered(caption, figure)
