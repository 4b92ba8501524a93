"""Runs the chosen experiments, prints their tables and writes the report."""

from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import filelock
from torch import Tensor

from .._files.atomic import write_atomically
from ..training import ImageDataModule
from ..training._digits import SUBSET_NOTICE, to_phase
from ..training._peers import check_installed
from . import accuracy, accuracy_section, crossline, one_digit, report, unsplit
from .content import Section, Table
from .store import Store

_SHORT_EXPERIMENTS: dict[str, tuple[Callable[[Tensor], Any], Callable[[Any, Tensor], Section]]] = {
    "crossline": (lambda _: crossline.measure(), lambda results, _: crossline.section(results)),
    "sensitivity": (one_digit.measure_sensitivity, one_digit.sensitivity_section),
    "unsplit": (unsplit.measure, unsplit.section),
    "animation": (one_digit.measure_animation, one_digit.animation_section),
}


def run(
    out: Path,
    data_dir: Path | None,
    dataset: str,
    seed: int,
    sections: Sequence[str],
    peers: Sequence[str],
    epochs: int,
    test_images: int | None,
) -> None:
    check_installed(peers)
    folder = None if data_dir is None else str(data_dir)
    data = ImageDataModule(dataset, folder, validation_share=0, seed=seed)
    digits = data.digits
    test = accuracy.TestSet(
        digits.test_images[:test_images], digits.test_labels[:test_images], seed
    )
    settings = {
        "torch_ch": version("torch-ch"),
        "dataset": dataset,
        "subset": digits.subset,
        "data_fingerprint": digits.fingerprint(),
        "train_images": len(digits.train_labels),
        "test_images": len(test.labels),
        "epochs": epochs,
        "seed": seed,
    }
    notice = SUBSET_NOTICE if digits.subset else None
    if notice is None and (dataset, len(test.labels), epochs) != ("mnist", 10_000, 10):
        notice = "The data or the training differ from the paper's: not comparable with the paper"

    out.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(out / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"another run is writing to {out}; wait, or choose another --out"
        ) from None
    with lock:
        store = Store(out, settings)
        store.results |= {"comparable_with_paper": notice is None, "notice": notice}
        if store.moved_to:
            print(f"Results from other settings were moved to {store.moved_to}")
        if "accuracy" in sections:
            accuracy.measure(store, data, test, peers)
        shown = _finish_sections(store, sections, test)
        write_atomically(store.report, report.render([*shown.values()], settings, notice).encode())
    for name in dict.fromkeys(sections):
        print(f"\n== {shown[name].title} ==\n{shown[name].text}")
        for item in shown[name].items:
            if isinstance(item, Table):
                print(item.as_text())
    if notice:
        print(f"\n{notice}")
    print(f"\nWrote {store.report} and {store.path}")


def _finish_sections(
    store: Store, wanted: Sequence[str], test: accuracy.TestSet
) -> dict[str, Section]:
    """Runs the short experiments that are wanted and missing; shows all that the store has."""
    digit = to_phase(test.pixels[0])
    shown = {}
    if "accuracy" in store.results:
        shown["accuracy"] = accuracy_section.section(store.results["accuracy"], test)
    for name, (measure, show) in _SHORT_EXPERIMENTS.items():
        if name in wanted and name not in store.results:
            print(f"Running {name}")
            store.results[name] = measure(digit)
            store.save()
        if name in store.results:
            shown[name] = show(store.results[name], digit)
    return shown
