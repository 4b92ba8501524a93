"""Files written by released versions. They are never regenerated: later versions must open them."""

import json
import pickle
import shutil

import pytest
import torch
import yaml
from helpers import ROOT, close

from torch_ch import CHInpaint, damage
from torch_ch._experiments import accuracy, run
from torch_ch._experiments.classifiers import quiet_trainer
from torch_ch._experiments.store import Store
from torch_ch.training import DigitClassifier, DigitsDataModule

STORED = ROOT / "tests/stored"


def test_a_version_1_checkpoint_still_reads_damaged_digits(subset):
    model = DigitClassifier.load_from_checkpoint(STORED / "learned_guess_v1.ckpt", "cpu")
    images = subset.test_images[:200] / 127.5 - 1
    predictions = model(images, damage.random_rows(images.shape, 16, seed=0)).argmax(1)
    assert (predictions == subset.test_labels[:200]).float().mean() > 0.9


def test_version_1_results_still_make_a_whole_report(subset, tmp_path):
    results = json.loads((STORED / "results_v1.json").read_text())
    shutil.copy(STORED / "results_v1.json", tmp_path / "results.json")
    store = Store(tmp_path, results["settings"])
    test = accuracy.TestSet(subset.test_images, subset.test_labels, 0)
    sections = run._finish_sections(store, (), test)
    assert store.results == results
    assert [len(section.items) for section in sections.values()] == [7, 2, 2, 2, 1]


@pytest.fixture(scope="module")
def released():
    """Three images and a mask, and what version 1 of each stored thing made of them."""
    return torch.load(STORED / "outputs_v1.pt")


@pytest.mark.parametrize(
    "load",
    [
        lambda: torch.load(STORED / "layer_v1.pickle", weights_only=False),
        lambda: torch.export.load(STORED / "layer_v1.pt2").module(),
    ],
    ids=["pickle", "exported"],
)
def test_a_version_1_layer_gives_what_it_gave(released, load):
    images = released["images"].clone().requires_grad_()
    result = load()(images)
    close(result, released["layer"], 1e-4)
    close(torch.autograd.grad(result.square().sum(), images)[0], released["layer_gradient"], 2e-3)


@pytest.mark.parametrize(
    ("file", "options", "output"),
    [("plain", {"preset": "multiscale"}, "layer"), ("learnable", {"learnable": True}, "learnable")],
)
def test_version_1_state_dicts_load_whole(released, file, options, output):
    layer = CHInpaint(**options)
    layer.load_state_dict(torch.load(STORED / f"{file}_state_v1.pt"))
    close(layer(released["images"]), released[output], 1e-4)


def test_a_version_1_checkpoint_keeps_the_default_filter_of_its_day(released, tmp_path):
    model = DigitClassifier.load_from_checkpoint(STORED / "default_filter_v1.ckpt", "cpu")
    close(model(released["images"][:, 0], released["mask"]), released["logits"], 1e-4)
    with quiet_trainer(accelerator="cpu") as trainer:
        trainer.strategy.connect(model)
        trainer.save_checkpoint(tmp_path / "again.ckpt", weights_only=True)
    again = DigitClassifier.load_from_checkpoint(tmp_path / "again.ckpt", "cpu")
    close(again(released["images"][:, 0], released["mask"]), released["logits"], 1e-4)


def test_a_layer_stored_again_keeps_its_preset(released):
    old = torch.load(STORED / "layer_v1.pickle", weights_only=False)
    for layer in (old, CHInpaint(released["mask"])):
        twin = pickle.loads(pickle.dumps(layer))
        assert torch.equal(twin(released["images"]), layer(released["images"]))


def test_a_version_1_config_still_makes_its_model():
    config = yaml.safe_load((STORED / "config_v1.yaml").read_text())
    assert DigitsDataModule(**config["data"]).damages[0] == "rows:8"
    assert DigitClassifier(**config["model"])(torch.zeros(2, 28, 28)).shape == (2, 10)
