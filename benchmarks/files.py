"""The command on rasters of several gigabytes, beside GDAL. It needs Linux, and 14 GB of disk."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile

from torch_ch._experiments.content import Table

_TILE, _NODATA, _PIXELS_A_HOLE, _WIDE_HOLE = 256, -9999, 100_000, (7900, 9900, 700, 700)
# With its default search distance, which is quick but leaves the middle of the wide hole.
_GDAL = """
import sys, rasterio, rasterio.fill
with rasterio.open(sys.argv[1]) as old, rasterio.open(sys.argv[2], "w", **old.profile) as new:
    new.write(rasterio.fill.fillnodata(old.read(1), old.read_masks(1)), 1)
"""


def _tiles(side: int) -> Iterator[np.ndarray]:
    random, count = np.random.default_rng(0), side**2 // _PIXELS_A_HOLE
    small = np.c_[random.integers(0, side - 40, (count, 2)), random.integers(3, 30, (count, 2))]
    x = np.arange(side, dtype=np.float32)
    for top in range(0, side, _TILE):
        y = x[top : top + _TILE, None]
        rows = 500 + 40 * np.sin(x / 300) * np.cos(y / 450) + 5 * np.sin(x / 17) * np.cos(y / 23)
        for row, column, height, width in [*small.tolist(), _WIDE_HOLE]:
            rows[max(0, row - top) : max(0, row + height - top), column : column + width] = _NODATA
        yield from (rows[:, left : left + _TILE] for left in range(0, side, _TILE))


def _seconds_and_megabytes(arguments: list[str | Path], output: Path) -> tuple[float, float]:
    """The better of two runs, on one thread."""
    runs = []
    for _ in range(2):
        os.sync()
        start, quiet = time.perf_counter(), subprocess.DEVNULL
        process = subprocess.Popen(
            [sys.executable, *arguments, output],
            stdout=quiet,
            stderr=quiet,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
        )
        _, process.returncode, usage = os.wait4(process.pid, 0)
        assert process.returncode == 0
        runs.append((time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e6))
        output.unlink()
    return min(runs)


def large_rasters() -> Table:
    rows = []
    for side, compression in ((20_000, None), (20_000, "zlib"), (40_000, None)):
        with tempfile.TemporaryDirectory() as folder:
            source, output = Path(folder, "in.tif"), Path(folder, "out.tif")
            tifffile.imwrite(
                source,
                _tiles(side),
                shape=(side, side),
                dtype="float32",
                tile=(_TILE, _TILE),
                bigtiff=True,
                compression=compression,
                extratags=[(42113, "s", 0, str(_NODATA), True)],
            )
            ours = _seconds_and_megabytes(["-m", "torch_ch", "inpaint", source, "-o"], output)
            row = [f"{side:,}²{', Deflate' * bool(compression)}", *(f"{x:,.0f}" for x in ours)]
            if side > 20_000:  # GDAL would take over 20 GB
                rows.append([*row, "", "", ""])
                continue
            gdal = _seconds_and_megabytes(["-c", _GDAL, source], output)
            rows.append([*row, *(f"{x:,.0f}" for x in gdal), f"{ours[0] / gdal[0]:.2f}"])
    header = ["", "Seconds", "Peak MB", "GDAL's seconds", "GDAL's MB", "Ratio of times"]
    return Table("Large rasters, as files", header, rows)
