"""Runs benchmarks, prints their tables, and rewrites them in docs/."""

from pathlib import Path

import click
import cv2
import torch

from torch_ch._experiments.content import Table
from torch_ch._files.atomic import write_atomically

from . import (
    colour,
    detection,
    devices,
    fields,
    files,
    lending,
    memory,
    potential,
    quality,
    recognition,
    serving,
    speed,
    sweep,
    texture,
)
from .common import DOCS, hardware

BENCHMARKS = {
    "headline": speed.headline,
    "scratches": speed.scratches,
    "tradeoff": colour.time_and_quality,
    "threads": speed.threads,
    "costs": speed.costs,
    "batches": sweep.batches,
    "sizes": sweep.sizes,
    "memory": memory.batches,
    "large": memory.large_images,
    "classic": quality.classic,
    "kodak": quality.kodak,
    "joint": colour.beside_steered,
    "lending": lending.gains,
    "bands": lending.bands,
    "grain": texture.grain,
    "texture-cost": texture.cost,
    "learned": quality.learned,
    "binary": quality.binary,
    "fashion": recognition.fashion,
    "imagenet": recognition.imagenet,
    "negatives": detection.negatives,
    "rays": detection.rays,
    "hair": detection.hair,
    "dust": detection.dust,
    "pixels": detection.pixels,
    "marks": detection.false_marks,
    "finding": detection.cost,
    "terrain": fields.terrain,
    "samples": fields.samples,
    "coast": fields.coast,
    "raster": memory.raster,
    "files": files.large_rasters,
    "potential": potential.cost,
    "learned-potential": potential.gain,
    "serving": serving.routes,
    "launches": devices.launches,
    "devices": devices.check,
    "convergence": quality.convergence,
}


def markdown(table: Table) -> str:
    rule = ["---", *["--:"] * (len(table.header) - 1)]
    lines = ["| " + " | ".join(row) + " |" for row in (table.header, rule, *table.rows)]
    return "\n".join([*lines, "", table.note]).rstrip()


def replace_in(page: Path, name: str, text: str) -> None:
    """The table of that name, and the last description of the hardware before it."""
    content = page.read_text("utf-8")
    place = content.find(f"<!-- {name} -->")
    if place < 0:
        return
    for start, new in ((place, text), (content.rfind("<!-- hardware -->", 0, place), hardware())):
        if start >= 0:
            first, end = content.index("\n", start) + 1, content.index("<!-- end -->", start)
            content = f"{content[:first]}{new}\n{content[end:]}"
    write_atomically(page, content.encode())


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(BENCHMARKS)))
def main(names: tuple[str, ...]) -> None:
    """Runs the named benchmarks, or all. TORCH_CH_TEST_DATA must name the reference data."""
    print(hardware())
    for name in names or BENCHMARKS:
        torch.set_num_threads(1)
        cv2.setNumThreads(1)
        table = BENCHMARKS[name]()
        print(table.as_text())
        for page in (*DOCS.glob("*.md"), DOCS.parent / "train/README.md"):
            replace_in(page, name, markdown(table))


if __name__ == "__main__":
    main()
