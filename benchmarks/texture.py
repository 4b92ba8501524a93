"""The textured preset and grain, beside OpenCV contrib's fills of texture."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from PIL import Image
from scipy import ndimage
from torch.nn import functional

from torch_ch import damage, inpaint
from torch_ch._experiments.content import Table
from torch_ch._native.library import runnable_instruction_sets

from .common import (
    best_seconds,
    classic_pictures,
    data_dir,
    photograph,
    psnr,
    run_passes,
    with_build,
    with_threads,
)
from .memory import extra_megabytes, in_fresh_process
from .peers import OPENCV, Filler, at_best_radius
from .quality import ours, xphoto

_PEERS: dict[str, Filler] = {
    name: partial(xphoto, getattr(cv2.xphoto, f"INPAINT_{name}"))
    for name in ("FSR_FAST", "FSR_BEST", "SHIFTMAP")
}
_TEXTURED = partial(ours, preset="textured")
_OURS: dict[str, Filler] = {
    "Default": ours,
    "Default, `grain=1`": partial(ours, grain=1),
    "`textured`": _TEXTURED,
    "`textured`, `grain=1`": partial(_TEXTURED, grain=1),
}


def _classic(share: float) -> list[tuple[np.ndarray, np.ndarray]]:
    pictures = [picture[None] for picture in classic_pictures().values()]
    return [
        (x, damage.random_pixels(x.shape, share, seed=k).numpy()) for k, x in enumerate(pictures)
    ]


def grain() -> Table:
    sets = {"Photographs": "photos/*/*.??g", "ImageNet": "benchmarks/imagenet/*.jpg"}
    columns = []
    for pattern in sets.values():
        paths = sorted(data_dir().glob(pattern))
        columns.append(_in_a_box(np.stack([_middle(x) for x in paths[:: len(paths) // 20][:20]])))
    rows = [[name, *(x for scores in columns for x in scores[name])] for name in columns[0]]
    header = [f"{name}: {x}" for name in sets for x in ("detail", "distance", "PSNR")]
    return at_best_radius(Table("A 48-pixel box", ["", *header], rows), "Photographs: PSNR")


def _middle(path: Path) -> np.ndarray:
    image = np.array(Image.open(path).convert("RGB"))
    top, left = ((size - 224) // 2 for size in image.shape[:2])
    return image[top : top + 224, left : left + 224]


def _in_a_box(images: np.ndarray) -> dict[str, list[str]]:
    import timm

    masks = np.zeros(images.shape[:3], bool)
    masks[:, 88:136, 88:136] = True
    network = timm.create_model("resnet18.a1_in1k", pretrained=True, features_only=True).eval()
    config: Any = network.pretrained_cfg
    mean, std = (torch.tensor(config[name])[:, None, None] for name in ("mean", "std"))

    @torch.inference_mode()
    def features(x: np.ndarray) -> list[torch.Tensor]:
        given = (torch.from_numpy(x).movedim(-1, 1) / 255 - mean) / std
        return [functional.normalize(layer) for layer in network(given)[1:4]]

    def detail(x: np.ndarray) -> np.ndarray:
        fine = x - ndimage.gaussian_filter(x.astype(float), (0, 1.5, 1.5, 0))
        return fine[:, 90:134, 90:134].std((1, 2, 3))

    truth, scores = features(images), {}
    for name, filler in (_OURS | OPENCV | _PEERS).items():
        filled = filler(images, masks)
        pairs = zip(features(filled), truth, strict=True)
        scores[name] = (
            detail(filled).sum() / detail(images).sum(),
            sum(float((a - b).square().sum(1).mean()) for a, b in pairs),
            np.mean([psnr(x[masks[0]]) for x in filled - images.astype(float)]),
        )
    return {
        name: [f"{x:.2f}" for x in (fine, far / scores["Default"][1], decibels)]
        for name, (fine, far, decibels) in scores.items()
    }


def _scratched(height: int, width: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    mask = damage.scratches((height, width), count, (3, 7), seed=0)
    return photograph(height, width), mask.numpy()


def _scan_megabytes(options: dict[str, Any]) -> float:
    torch.set_num_threads(2)
    image, mask = _scratched(3648, 5472, 50)
    call = partial(inpaint, image, mask, channel_axis=-1, **options)
    return extra_megabytes(call) - image.nbytes / 1e6


def cost() -> Table:
    stored = np.load(data_dir() / "benchmarks/kodak_crops.npz")
    crops = [(stored["image"], stored[kind]) for kind in stored if kind != "image"]
    classic, (photo, scratches) = _classic(0.5), _scratched(1024, 1024, 12)
    colour, grey = [(photo[None], scratches[None])], [(photo[None, ..., 1], scratches[None])]

    def call(filler: Callable[..., object], cases: list[Any], threads: int = 1) -> Any:
        return partial(with_threads, threads, lambda: [filler(*case) for case in cases])

    def grained(filler: Filler, cases: list[Any]) -> tuple[Any, Any, int]:
        return call(partial(filler, grain=1), cases), call(filler, cases), 5  # type: ignore[call-arg]

    crop, its_scratches = _scratched(224, 224, 3)
    textured_crop = partial(
        run_passes, torch.from_numpy(crop) / 255, its_scratches, preset="textured", channel_axis=-1
    )
    pairs = {
        "`textured` against `steered`, on the classic pictures half missing": (
            call(_TEXTURED, classic),
            call(ours, classic),
            3,
        ),
        "`textured` with one thread against two, on the same pictures": (
            call(_TEXTURED, classic),
            call(_TEXTURED, classic, 2),
            3,
        ),
        "FSR_FAST against `textured`, on the Kodak crops": (
            call(_PEERS["FSR_FAST"], crops),
            call(_TEXTURED, crops),
            2,
        ),
        "`textured` against `joint`, on a scratched colour photograph": (
            call(_TEXTURED, colour),
            call(ours, colour),
            5,
        ),
        "`joint` with grain against without, on that photograph": grained(ours, colour),
        "`steered` likewise, on that photograph in grey": grained(ours, grey),
        "`textured` with grain against without, in colour": grained(_TEXTURED, colour),
        "`textured` with the backward pass against without, on a scratched 224² crop": (
            call(textured_crop, [(True,)]),
            call(textured_crop, [(False,)]),
            2,
        ),
    }
    build, rows = runnable_instruction_sets()[:2][-1], []
    for name, (*calls, rounds) in pairs.items():
        timed = {k: partial(with_build, build, x) for k, x in enumerate(calls)}
        slow, quick = best_seconds(timed, rounds).values()
        rows.append([name, f"{slow:.3f}", f"{quick:.3f}", f"{slow / quick:.1f}"])
    alone, both = (
        in_fresh_process(_scan_megabytes, {"preset": "textured", "grain": x}) for x in (0, 1)
    )
    note = (
        f"This is the {build} build. Beyond its input and output, a scratched 20-megapixel colour "
        f"scan takes {alone:.0f} MB with `textured`, and {both:.0f} MB with grain too."
    )
    return Table("Time", ["", "The first, s", "The second, s", "Ratio"], rows, note)
