"""Files written by released versions. They are never regenerated: later versions must open them."""

import json
import pickle
import shutil

import numpy as np
import pytest
import skimage.data
import torch
import yaml
from helpers import ROOT, checkpoints, close

import dust as dust_learner
import fill as fill_learner
from torch_ch import CHInpaint, damage
from torch_ch._detect.dust.network import DustNetwork
from torch_ch._experiments import accuracy, run, suite
from torch_ch._experiments.classifiers import quiet_trainer
from torch_ch._experiments.store import Store
from torch_ch._learned.layer import LearnedInpaint
from torch_ch.training import DigitClassifier, DigitsDataModule, _damages
from torch_ch.training._fills import make_fill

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


@pytest.fixture(scope="module")
def second():
    """What version 2 of each stored thing made of the same images."""
    return torch.load(STORED / "outputs_v2.pt")


def test_version_2_layers_give_what_they_gave(released, second):
    pickled = torch.load(STORED / "layer_v2.pickle", weights_only=False)
    for layer in (pickled, torch.export.load(STORED / "steered_v1.pt2").module()):
        close(layer(released["images"]), second["layer"], 1e-4)


def test_a_version_2_checkpoint_gives_what_it_gave(released, second):
    model = DigitClassifier.load_from_checkpoint(STORED / "default_filter_v2.ckpt", "cpu")
    close(model(released["images"][:, 0], released["mask"]), second["logits"], 1e-4)


def test_pickled_lightning_objects_still_work(released, second, subset):
    model, data = torch.load(STORED / "lightning_v2.pickle", weights_only=False)
    close(model(released["images"][:, 0], released["mask"]), second["guess_logits"], 1e-4)
    data._digits = subset
    with quiet_trainer(accelerator="cpu", max_steps=1, limit_val_batches=0) as trainer:
        trainer.fit(model, data)
        assert trainer.test(model, data, verbose=False)[0]["test/B/images"] == 1000


def test_named_damage_to_digits_is_what_it_was(second):
    names = (*_damages.SUITE, *"ABCD", "random")
    masks = torch.stack([_damages.masks(name, 3, torch.arange(5, 25)) for name in names])
    assert np.array_equal(np.packbits(masks.numpy()), np.asarray(second["masks"]))


def test_a_config_that_a_run_saved_still_runs(train):
    flags = "--config", STORED / "saved_config_v1.yaml", "--trainer.max_steps=1"
    assert train("fit", "test", *flags).model.hparams["filter"] == {"value_range": [-1, 1]}


@pytest.mark.parametrize(("version", "preset"), [(1, "multiscale"), (2, "auto")])
def test_the_script_tests_a_stored_checkpoint_with_its_own_filter(train, version, preset):
    script = train("test", "test", "--ckpt_path", STORED / f"default_filter_v{version}.ckpt")
    assert script.model.filter._options.get("preset", "auto") == preset


def test_a_run_from_version_1_keeps_its_filter_when_resumed_again(train, tmp_path):
    train("fit", "through_filter", "--trainer.max_epochs=1")
    unnamed = "--model.filter={value_range: [-1, 1], tone: grey}", "--trainer.max_epochs=2"
    script = train("fit", "through_filter", *unnamed, "--ckpt_path", checkpoints(tmp_path)[0])
    assert script.model.filter._options["preset"] == "multiscale"


def test_a_version_3_checkpoint_keeps_its_classifier_and_its_folders_classes(released, tmp_path):
    model = DigitClassifier.load_from_checkpoint(STORED / "folder_v3.ckpt", "cpu")
    expected = torch.load(STORED / "outputs_v3.pt")["logits"]
    close(model(released["images"], released["mask"]), expected, 1e-4)
    (tmp_path / "images/coffee").mkdir(parents=True)
    np.save(tmp_path / "images/coffee/grey.npy", np.zeros((30, 30), np.uint8))
    data = DigitsDataModule.load_from_checkpoint(
        STORED / "folder_v3.ckpt", folder=tmp_path / "images"
    )
    image, _, label, _ = data.test_dataloader()[0].dataset[0]
    assert image.shape == (3, 8, 6) and label == 2


def test_evaluate_takes_a_checkpoints_classes():
    (contender,) = suite.contenders([STORED / "folder_v3.ckpt"], None, (), None, {}, ())
    assert contender.data_state["classes"][2] == "coffee"


def test_a_version_3_layer_still_finds_the_damage(released):
    images, rows = released["images"], torch.arange(released["images"].shape[-2])[:, None] == 3
    expected = CHInpaint(passes=1)(images, rows.expand(images.shape))
    pickled = torch.load(STORED / "layer_v3.pickle", weights_only=False)
    for layer in (pickled, torch.export.load(STORED / "detect_v1.pt2").module()):
        close(layer(images.masked_fill(rows, 0.25)), expected, 1e-4)


@pytest.fixture(scope="module")
def third():
    """What version 3 of the package made of the other things that it can store."""
    return torch.load(STORED / "more_outputs_v3.pt")


@pytest.mark.parametrize(
    "name", ["smooth", "ignore", "labels", "paper", "multiscale", "evolve", "tensor_code"]
)
def test_exported_programs_give_what_they_gave(third, name):
    program, stored = torch.export.load(STORED / f"{name}_v1.pt2").module(), third[name]
    close(program(stored["input"]), stored["result"], 1e-4)
    if "gradient" in stored:
        images = stored["input"].clone().requires_grad_()
        found = torch.autograd.grad(program(images).square().sum(), images)[0]
        close(found, stored["gradient"], 2e-3)


def test_the_weights_of_both_recipes_give_what_they_gave(released, third):
    network = DustNetwork()
    network.load_state_dict(torch.load(STORED / "dust_weights_v1.pt"))
    close(network(released["images"][:, 0] / 2 + 0.5), third["dust_scores"], 1e-4)
    layer = LearnedInpaint(STORED / "fill_weights_v1.pt")
    close(layer(released["images"], released["mask"]), third["learned"], 1e-4)


@pytest.mark.parametrize(("name", "script"), [("dust", dust_learner), ("fill", fill_learner)])
def test_a_recipe_resumes_from_its_saved_config_and_checkpoint(train, tmp_path, name, script):
    (tmp_path / "photos").mkdir()
    np.save(tmp_path / "photos/brick.npy", skimage.data.brick()[:64, :64])
    flags = "--config", STORED / f"{name}_config_v1.yaml", "--ckpt_path", STORED / f"{name}_v1.ckpt"
    finished = train("fit", name, *flags, "--trainer.max_epochs=2", script=script)
    steps = torch.load(STORED / f"{name}_v1.ckpt")["global_step"]
    assert finished.trainer.global_step == 2 * steps and finished.datamodule.crop == 32


def test_a_torchvision_classifier_keeps_its_default_mean_and_std(released, third):
    model = DigitClassifier.load_from_checkpoint(STORED / "torchvision_v3.ckpt", "cpu").eval()
    logits = model(released["images"].expand(-1, 3, -1, -1), released["mask"])
    close(logits, third["torchvision_logits"], 1e-4)


@pytest.fixture
def objects():
    return torch.load(STORED / "objects_v3.pickle", weights_only=False)


def test_pickled_layers_transforms_and_infos_still_work(objects, released, third):
    images, mask = released["images"], released["mask"]
    close(objects["learned"](images, mask), third["learned"], 1e-4)
    whole_mask = mask.expand(images.shape)
    assert torch.equal(objects["telea"](images, whole_mask), make_fill("telea")(images, whole_mask))
    spoil, restore = objects["transforms"]
    spoilt = spoil(images)
    assert spoilt.isnan().sum() == 3 * 8 * 28
    assert torch.equal(restore(spoilt), CHInpaint(passes=1)(spoilt))
    presets = [info.preset for info in objects["infos"]]
    assert presets == ["steered", "smooth", "multiscale", "paper", None]


def test_pickled_data_modules_keep_their_images(objects, third):
    folder, digits = pickle.loads(pickle.dumps(objects["folder"])), objects["digits"]
    batch = next(iter(folder.test_dataloader()[0]))
    assert all(map(torch.equal, batch, third["folder_batch"]))
    state = folder.state_dict()
    assert state["classes"] == ["brick", "grass"] and len(state["trained_on"]) == 4
    assert digits.folder is None and digits.digits.test_labels.tolist() == [0, 1, 2]
    assert next(iter(digits.test_dataloader()[0]))[0].shape == (3, 28, 28)


@pytest.fixture(scope="module")
def fourth():
    """What version 4 made of the things that it added."""
    return torch.load(STORED / "outputs_v4.pt")


@pytest.mark.parametrize("name", ["textured", "grain"])
def test_exported_fills_of_texture_give_what_they_gave(fourth, name):
    program = torch.export.load(STORED / f"{name}_v1.pt2").module()
    close(program(fourth[name]["input"]), fourth[name]["result"], 1e-4)


def test_a_version_4_checkpoint_gives_what_it_gave(released, fourth):
    model = DigitClassifier.load_from_checkpoint(STORED / "torchvision_v4.ckpt", "cpu").eval()
    logits = model(released["images"].expand(-1, 3, -1, -1), released["mask"])
    close(logits, fourth["torchvision_logits"], 1e-4)


def test_an_exported_detection_keeps_its_polarity(released):
    program, row = torch.export.load(STORED / "polarity_v1.pt2").module(), torch.arange(28)[:, None]
    images = released["images"].masked_fill(row == 3, 2).masked_fill(row == 20, -2)
    close(program(images), CHInpaint(passes=1)(images, (row == 3).expand(28, 28)), 1e-4)


def test_a_version_4_layer_keeps_its_polarity(released):
    layer = pickle.loads((STORED / "polarity_layer_v4.pickle").read_bytes())
    row = torch.arange(28)[:, None]
    images = released["images"].masked_fill(row == 3, 2).masked_fill(row == 20, -2)
    twin = CHInpaint(detect=["pixels", "lines"], polarity="dark", sensitivity=0.4)
    assert repr(layer) == repr(twin) == repr(pickle.loads(pickle.dumps(layer)))
    assert (layer(images)[..., 3, :] == 2).all() and (layer(images)[..., 20, :] > -2).all()


@pytest.fixture(scope="module")
def colour():
    """A colour picture, and what version 4 made of it with `channel_axis` and no named preset."""
    return torch.load(STORED / "colour_outputs_v4.pt")


def test_stored_colour_layers_keep_the_fill_of_their_day(colour):
    pickled = torch.load(STORED / "colour_layer_v3.pickle", weights_only=False)
    exported = torch.export.load(STORED / "colour_v1.pt2").module()
    for layer in (pickled, pickle.loads(pickle.dumps(pickled)), exported):
        close(layer(colour["images"]), colour["result"], 1e-4)


def test_a_version_4_checkpoint_keeps_the_colour_fill_of_its_day(colour, tmp_path):
    own = {"classifier": torch.nn.Flatten()}
    model = DigitClassifier.load_from_checkpoint(STORED / "colour_filter_v4.ckpt", "cpu", **own)
    with quiet_trainer(accelerator="cpu") as trainer:
        trainer.strategy.connect(model)
        trainer.save_checkpoint(tmp_path / "again.ckpt", weights_only=True)
    again = DigitClassifier.load_from_checkpoint(tmp_path / "again.ckpt", "cpu", **own)
    for each in (model, again):
        close(each(colour["images"], colour["mask"]), colour["logits"], 1e-4)


def test_a_stored_colour_layer_still_takes_time_steps_from_a_guess(colour):
    images, layer = (
        colour["images"],
        torch.load(STORED / "colour_layer_v3.pickle", weights_only=False),
    )
    expected = CHInpaint(colour["mask"], preset="multiscale", channel_axis=1)
    assert torch.equal(
        layer(images, initial_guess=-images), expected(images, initial_guess=-images)
    )
    assert (CHInpaint(colour["mask"], channel_axis=1)(images) - colour["result"]).abs().max() > 0.01


def test_a_version_4_run_with_a_learnable_fidelity_resumes():
    path = STORED / "learnable_v4.ckpt"
    model, stored = DigitClassifier.load_from_checkpoint(path), torch.load(path)["state_dict"]
    assert model.filter.fidelity.shape == () and model.filter.log_fidelity.shape == (1,)
    assert model.filter.log_fidelity == stored["filter.log_fidelity"]
    batch = torch.rand(2, 4, 4), torch.eye(4).expand(2, 4, 4) > 0, torch.arange(2), torch.arange(2)
    with quiet_trainer(accelerator="cpu", max_epochs=3, limit_val_batches=0) as trainer:
        trainer.fit(model, torch.utils.data.DataLoader([batch], batch_size=None), ckpt_path=path)
    moments = trainer.optimizers[0].state[model.filter.log_fidelity]
    assert moments["step"] == 3 and moments["exp_avg"].shape == (1,)
