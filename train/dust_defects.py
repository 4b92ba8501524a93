"""Dust, hairs, scratches and cracks, as the opacity of each pixel of a square."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw
from scipy import ndimage

_FINER = 3  # shapes are drawn this much larger, for their soft edges


def log_uniform(random: Generator, low: float, high: float) -> float:
    return low * (high / low) ** random.random()


def smooth_noise(side: int, grain: float, random: Generator) -> np.ndarray:
    """About normal, and alike over `grain` pixels."""
    cells = max(2, round(side / grain))
    coarse = Image.fromarray(random.standard_normal((cells, cells), np.float32))
    return np.asarray(coarse.resize((side, side), Image.Resampling.BICUBIC))


def sheet(traced: np.ndarray) -> Image.Image:
    """A mask of real dust, where each piece has an opacity of its own."""
    pieces, count = ndimage.label(traced, np.ones((3, 3)))
    opacity = np.random.default_rng(count).integers(1, 256, count + 1, np.uint8)
    opacity[0] = 0
    return Image.fromarray(opacity[pieces])


def defects(
    side: int, scale: float, sheets: Sequence[Image.Image], random: Generator
) -> np.ndarray:
    """At a `scale` of 1 a speck is about 3 pixels wide."""
    if sheets and random.random() < 0.55:
        opacity = _traced(side, scale, sheets[int(random.integers(len(sheets)))], random)
    else:
        opacity = _drawn(side, scale, random)
    if random.random() < 0.15:
        opacity = np.where(opacity > random.uniform(0.2, 0.5), opacity.max(), np.float32(0))
    if random.random() < 0.35:
        mottle = smooth_noise(side, log_uniform(random, 1.5, 24), random)
        opacity = opacity * (0.85 + random.uniform(0.1, 0.35) * mottle).clip(0, 1)
    if random.random() < 0.6:
        opacity = ndimage.gaussian_filter(opacity, random.uniform(0.3, 0.9) * max(scale, 1) ** 0.7)
    return opacity


def _traced(side: int, scale: float, sheet: Image.Image, random: Generator) -> np.ndarray:
    # Sheets are taken to be scans of 35 mm film at about 3,500 dpi.
    taken = min(round(side * 3.5 / scale), *sheet.size)
    for _ in range(4):
        left, top = (int(random.integers(extent - taken + 1)) for extent in sheet.size)
        part = sheet.crop((left, top, left + taken, top + taken))
        if part.getbbox():
            break
    faintest = 255 if random.random() < 0.4 else random.uniform(60, 220)
    part = part.point([0, *np.linspace(faintest, 255, 255).round().tolist()])
    reducer = Image.Resampling.BOX if taken > side else Image.Resampling.BILINEAR
    return np.asarray(part.resize((side, side), reducer), np.float32) / 255


def _drawn(side: int, scale: float, random: Generator) -> np.ndarray:
    canvas = Image.new("L", (_FINER * side,) * 2)
    pen, unit = ImageDraw.Draw(canvas), _FINER * scale
    room = (side / 96) ** 2 / max(1, scale) ** 1.3
    faintest = random.uniform(70, 255)
    for draw, usual in ((_speck, 9), (_hair, 1.4), (_scratch, 0.4), (_crack, 0.4)):
        for _ in range(random.poisson(usual * room * random.exponential())):
            place = complex(*random.uniform(0, canvas.width, 2))
            draw(pen, place, unit, int(random.uniform(faintest, 256)), random)
    return np.asarray(canvas.reduce(_FINER), np.float32) / 255


def _points(path: np.ndarray) -> list[float]:
    return path.view(float).tolist()


def _speck(pen: ImageDraw.ImageDraw, at: complex, unit: float, ink: int, random: Generator) -> None:
    radius = unit * log_uniform(random, 0.5, 2.5 if random.random() < 0.9 else 4.5)
    angles = np.linspace(0, 2 * math.pi, random.integers(6, 16), endpoint=False)
    outline = np.exp(1j * angles + random.uniform(0, 0.4) * random.standard_normal(len(angles)))
    outline = outline.real + 1j * random.uniform(0.45, 1) * outline.imag
    pen.polygon(_points(at + radius * outline * np.exp(2j * math.pi * random.random())), ink)


def _path(through: complex, step: float, headings: np.ndarray) -> np.ndarray:
    path = step * np.exp(1j * headings).cumsum()
    return path - path[len(path) // 2] + through


def _width(unit: float, random: Generator) -> int:
    return max(2, round(unit * log_uniform(random, 0.6, 2.1)))


def _hair(pen: ImageDraw.ImageDraw, at: complex, unit: float, ink: int, random: Generator) -> None:
    steps = round(log_uniform(random, 4, 60))
    bends = ndimage.gaussian_filter1d(random.standard_normal(steps), 2) * random.uniform(0.1, 0.9)
    path = _path(at, 2 * unit, bends.cumsum() + random.uniform(0, 2 * math.pi))
    pen.line(_points(path), ink, _width(unit, random), joint="curve")


def _scratch(
    pen: ImageDraw.ImageDraw, at: complex, unit: float, ink: int, random: Generator
) -> None:
    along_the_film = random.integers(2) * math.pi / 2 + random.normal(0, 0.02)
    heading = along_the_film if random.random() < 0.3 else random.uniform(0, math.pi)
    bend = random.normal(0, 0.02) * random.integers(2)
    path = _path(at, unit * log_uniform(random, 2, 30), heading + bend * np.arange(12))
    pen.line(_points(path), ink, _width(unit, random))


def _crack(pen: ImageDraw.ImageDraw, at: complex, unit: float, ink: int, random: Generator) -> None:
    """Jagged and branching, of a width and an opacity that come and go."""
    heading, width = random.uniform(0, 2 * math.pi), _width(unit, random)
    for _ in range(random.integers(1, 4)):
        steps = random.integers(8, 40)
        wander, jag, swell, fade = random.standard_normal((4, steps))
        headings = heading + 0.15 * wander.cumsum() + random.uniform(0.2, 0.8) * jag
        path = _path(at, width * random.uniform(1, 2.5), headings)
        widths = (width * np.exp(0.35 * swell)).round().clip(1)
        inks = ink * (1 - 0.25 * np.abs(fade)).clip(0.2)
        for k in range(steps - 1):
            pen.line(_points(path[k : k + 3]), int(inks[k]), int(widths[k]), joint="curve")
        at, heading = complex(random.choice(path)), heading + random.normal(0, 1)
        width = max(2, round(0.7 * width))
