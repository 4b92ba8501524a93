"""What an experiment shows, for the terminal and for the report."""

import io
from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.figure import Figure
from torch import Tensor


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""

    def as_text(self) -> str:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in (self.header, ["-" * width for width in widths], *self.rows)
        ]
        return "\n".join(["", self.title, *lines, self.note]).rstrip()


class Picture(NamedTuple):
    caption: str
    data: bytes
    kind: str = "png"


class Section(NamedTuple):
    title: str
    text: str
    items: Sequence[Table | Picture]


def rendered(caption: str, figure: Figure) -> Picture:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=100)
    return Picture(caption, file.getvalue())


def panels(caption: str, fields: dict[str, Tensor]) -> Picture:
    """Phase fields side by side, each under its title."""
    figure = Figure(figsize=(1.6 * len(fields), 2.1), layout="constrained")
    for axes, (title, field) in zip(figure.subplots(1, len(fields)), fields.items(), strict=True):
        axes.imshow(field.numpy(), cmap="gray", vmin=-1, vmax=1)
        axes.set_title(title, fontsize=9)
        axes.set(xticks=[], yticks=[])
    return rendered(caption, figure)
