"""Restoration without a mask."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cv2
import numpy as np
import torch
from PIL import Image

from torch_ch import damage, inpaint
from torch_ch._experiments.content import Table

from .common import best_seconds, classic_pictures, data_dir, psnr
from .memory import extra_megabytes, in_fresh_process


def _beyond_the_median(images: np.ndarray, threshold: int = 80) -> np.ndarray:
    """As photo editors find dust."""
    return np.stack([cv2.absdiff(image, cv2.medianBlur(image, 7)) > threshold for image in images])


def dust() -> Table:
    stored = np.load(data_dir() / "benchmarks/kodak_dust.npz")
    clean, damaged, dusty = stored["clean"], stored["damaged"], stored["opacity"] > 0

    def decibels(images: np.ndarray, mask: np.ndarray, truth: np.ndarray) -> float:
        return float(np.mean([psnr(e) for e in inpaint(images, mask) - truth.astype(float)]))

    best = max(
        range(20, 200, 10), key=lambda x: decibels(damaged, _beyond_the_median(damaged, x), clean)
    )
    finders: dict[str, Callable[[np.ndarray], Any]] = {
        "None": lambda images: np.zeros_like(dusty),
        "A 7 x 7 median, at its best threshold": partial(_beyond_the_median, threshold=best),
        "`sensitivity=0.25`": partial(damage.detect, kind="dust", sensitivity=0.25),
        "**The default**": partial(damage.detect, kind="dust"),
        "`sensitivity=0.75`": partial(damage.detect, kind="dust", sensitivity=0.75),
        "The true mask": lambda images: dusty,
    }
    rows = []
    for name, find in finders.items():
        mask = find(damaged)
        inverted = decibels(255 - damaged, find(255 - damaged), 255 - clean)
        marked = f"{100 * mask[~dusty].mean():.3f} %"
        rows.append([name, f"{decibels(damaged, mask, clean):.2f}", f"{inverted:.2f}", marked])
    return Table("Dust", ["Mask", "PSNR, dB", "Inverted", "Clean pixels marked"], rows)


def pixels() -> Table:
    rows, pictures = [], classic_pictures().values()
    for share in (0.05, 0.3, 0.5):
        scores = []
        for seed, picture in enumerate(pictures):
            draws = np.random.default_rng(seed).random(picture.shape)
            noisy = np.where(draws < share, np.uint8(255) * (draws < share / 2), picture)
            results = [cv2.medianBlur(noisy, side) for side in (3, 5, 7)]
            results += [inpaint(noisy, x) for x in (damage.detect(noisy, "pixels"), draws < share)]
            *medians, detected, told = (psnr(x - picture.astype(float)) for x in results)
            scores.append((max(medians), detected, told))
        rows.append([f"{100 * share:.0f} %", *(f"{x:.2f}" for x in np.mean(scores, 0))])
    return Table("PSNR, dB", ["Noise", "The best median filter", "Detected", "The true mask"], rows)


def false_marks() -> Table:
    paths = sorted(data_dir().glob("photos/*/*.*g"))
    collections = {
        "The classic pictures": [x[..., None] for x in classic_pictures().values()],
        "Kodak crops": list(np.load(data_dir() / "benchmarks/kodak_dust.npz")["clean"][..., None]),
        "The training photographs": [np.array(Image.open(path).convert("RGB")) for path in paths],
    }
    rows = []
    for name, images in collections.items():
        shares = [
            [100 * damage.detect(x, kind, channel_axis=-1).mean() for x in images]
            for kind in ("lines", "pixels", "dust")
        ]
        rows.append([name, *(f"{np.mean(x):.4f} ({max(x):.3f})" for x in shares)])
    return Table("Pixels marked, %: the mean (the worst)", ["", "Lines", "Pixels", "Dust"], rows)


def _large_scan() -> list[list[str]]:
    torch.set_num_threads(2)
    cv2.setNumThreads(2)
    crops = np.load(data_dir() / "benchmarks/kodak_dust.npz")["damaged"]
    grey = np.tile(np.hstack(crops), (12, 1))[:4340]
    scan = np.repeat(grey[..., None], 3, -1)
    mixed = np.hstack([scan[:, :2304], 255 - scan[:, 2304:]])
    find = partial(damage.detect, scan, channel_axis=-1)
    damage.detect(grey[:64, :64], "dust")  # loads the libraries
    calls: dict[str, Callable[[], object]] = {
        "A 7 x 7 median and a threshold": partial(_beyond_the_median, scan[None]),
        "`dust`": partial(find, "dust"),
        "`dust`, light and dark in one scan": partial(
            damage.detect, mixed, "dust", channel_axis=-1
        ),
        "`dust`, and the fill": lambda: inpaint(scan, find("dust"), channel_axis=-1),
        "`lines`": partial(find, "lines"),
        "`pixels`": partial(find, "pixels"),
    }
    megabytes = [extra_megabytes(call) for call in calls.values()]
    seconds = list(best_seconds(calls, 1).values())
    return [
        [name, f"{taken:.1f}", f"{taken / seconds[0]:.1f}", f"{memory:,.0f}"]
        for name, taken, memory in zip(calls, seconds, megabytes, strict=True)
    ]


def cost() -> Table:
    header = ["", "Seconds", "Times the median's", "Extra MB"]
    return Table("20 megapixels in colour, on two cores", header, in_fresh_process(_large_scan))
