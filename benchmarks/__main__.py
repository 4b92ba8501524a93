"""Runs benchmarks, prints their tables, and rewrites them in docs/."""

import re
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
    "sparse": texture.sparse,
    "texture": texture.peers,
    "grain": texture.grain,
    "texture-cost": texture.cost,
    "learned": quality.learned,
    "digits": quality.digits,
    "binary": quality.binary,
    "photographs": quality.photographs,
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


def replace_in(page: Path, name: str, text: str) -> bool:
    between = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    content, found = between.subn(lambda m: f"{m[1]}{text}\n{m[2]}", page.read_text("utf-8"))
    if found:
        write_atomically(page, content.encode())
    return bool(found)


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
        for page in DOCS.glob("*.md"):
            if replace_in(page, name, markdown(table)):
                replace_in(page, "hardware", hardware())


if __name__ == "__main__":
    main()
