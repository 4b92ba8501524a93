"""Weights from users' files, refused whole if they do not fit."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from .._state_dicts import load_whole, read_tensors
from ._classifier import _FORMAT_KEY, ImageClassifier
from ._datamodule import data_state


def load_classifier(model: ImageClassifier, path: Path) -> dict[str, Any]:
    """From a state dict, or a checkpoint of ours. Returns the state of the checkpoint's data."""
    stored = read_tensors(path)
    state = stored.get("state_dict", stored)
    if _FORMAT_KEY in stored:
        model._use_scale_of(stored)
        prefix = "classifier."
        state = {key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)}
    remedy = "name the model, and the arguments, that it was made with"
    load_whole(model.classifier, state, path, remedy)
    return data_state(stored)


def has_random_classifier(model: ImageClassifier) -> bool:
    """Only weights that it loads by itself come out the same when it is built again."""
    with torch.random.fork_rng([]):
        twin = ImageClassifier(classifier=model.hparams["classifier"], mean=0, std=1).classifier
    pairs = zip(model.classifier.parameters(), twin.parameters(), strict=True)
    return any(nn.parameter.is_lazy(a) or not a.equal(b) for a, b in pairs)
