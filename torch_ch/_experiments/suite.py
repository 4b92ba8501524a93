"""Models and fills side by side on the nine-damage suite."""

import ast
import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..training import ImageClassifier, ImageDataModule, _weights
from ..training._damages import SUITE
from ..training._digits import SUBSET_NOTICE
from ..training._fills import make_fill
from ..training._scripts import allow_local_imports
from .classifiers import load, quiet_trainer
from .content import Table


class Contender(NamedTuple):
    title: str
    model: ImageClassifier
    data_state: dict[str, Any]


def contenders(
    checkpoints: Sequence[Path],
    class_path: str | None,
    arguments: Sequence[str],
    weights: Path | None,
    normal: dict[str, list[float]],
    fills: Sequence[str],
) -> list[Contender]:
    """`class_path` is the checkpoints' classifier if there are any, and else a model of its own."""
    allow_local_imports()
    options: dict[str, Any] = dict(normal)
    if class_path:
        pairs = (argument.split("=", 1) for argument in arguments)
        init_args = {name: _value(value) for name, value in pairs}
        options["classifier"] = {"class_path": class_path, "init_args": init_args}
    if not checkpoints:
        found, fills = [_own_model(options, weights)], fills or ("none", "default")
    else:
        models = [(path, load(path, **options)) for path in checkpoints]
        found = [Contender(str(path), model, model._data_state or {}) for path, model in models]
    return [_behind(fill, one, len(found) > 1) for one in found for fill in fills] or found


def _value(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return {"true": True, "false": False, "null": None}.get(text, text)


def _own_model(options: dict[str, Any], weights: Path | None) -> Contender:
    model = ImageClassifier(**options).eval()
    if weights:
        return Contender("", model, _weights.load_classifier(model, weights))
    if _weights.has_random_classifier(model):
        raise ValueError(
            "the model's weights are random; give --weights, or have it load its own, as "
            "torchvision's do with --model-arg weights=DEFAULT"
        )
    return Contender("", model, {})


def _behind(fill: str, contender: Contender, titled: bool) -> Contender:
    model = copy.deepcopy(contender.model)
    model.filter, model.guess = make_fill(fill), None
    return contender._replace(title=f"{contender.title}: {fill}" if titled else fill, model=model)


def evaluate(
    contenders: Sequence[Contender], data_options: dict[str, Any], **trainer_flags: Any
) -> None:
    columns, totals, data, state = [], [], ImageDataModule(**data_options), None
    note = SUBSET_NOTICE if data.folder is None and data.digits.subset else ""
    with quiet_trainer(**trainer_flags) as trainer:
        for _, model, data_state in contenders:
            if data_state is not state and (data_state or state):  # else the images are the same
                data, state = ImageDataModule(**data_options), data_state
                data.load_state_dict(state)
            data.damages = (*SUITE, "none")
            logged = trainer.test(model, data, verbose=False)[0]
            right = [logged[f"test/{name}/correct"] for name in data.damages]
            totals.append(logged["test/none/images"])
            accuracy = [*right[:-1], sum(right[:-1]) / len(SUITE), right[-1]]
            columns.append([f"{count / totals[-1]:.4f}" for count in accuracy])
    if trainer.is_global_zero:
        scales = dict.fromkeys(contender.model._scale_in_words() for contender in contenders)
        note = "\n".join(filter(None, [*scales, note]))
        rows = list(zip([*SUITE, "mean of nine", "clean"], *columns, strict=True))
        header = ["Damage", *(contender.title for contender in contenders)]
        images = " / ".join(f"{n:,.0f}" for n in (totals if len(set(totals)) > 1 else totals[:1]))
        print(Table(f"Accuracy on {images} test images", header, rows, note).as_text())
