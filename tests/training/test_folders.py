"""Training and evaluating on a user's own images and models."""

import csv
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
import torchvision
from helpers import ROOT, checkpoints, close, command, field, speckle
from PIL import Image
from torch import nn

from torch_ch._experiments.classifiers import quiet_trainer
from torch_ch.training import ImageClassifier, ImageDataModule, _pictures

COLOURS = {"=red": (200, 40, 40), "blue": (40, 40, 200), "green": (40, 200, 40)}
NET = """
import torch
from torch import nn

class Net(nn.Sequential):
    def __init__(self, outputs: int = 3):
        layers = nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8, momentum=0.5), nn.AdaptiveAvgPool2d(1)
        super().__init__(*layers, nn.Flatten(), nn.Linear(8, outputs))

class Strongest(nn.Module):
    def forward(self, images):
        return nn.functional.pad(images.mean((2, 3)), (0, 1))
"""
OWN_MODEL = "--model.classifier=own_models.Net", "--model.learning_rate=0.05", "--data.batch_size=6"
pytestmark = pytest.mark.filterwarnings("ignore:the checkpoint names own_models")


def write_classes(root, count, seed=0):
    random = np.random.default_rng(seed)
    for name, colour in COLOURS.items():
        (root / name).mkdir(parents=True)
        for k in range(count):
            pixels = colour + random.integers(-40, 40, (*random.integers(17, 45, 2), 3))
            path = root / name / f"{k}.{'jpg' if k % 2 else 'png'}"
            Image.fromarray(pixels.astype(np.uint8)).save(path)
    return root


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "own_models.py").write_text(NET)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return write_classes(tmp_path / "images", 10)


def row(output, title):
    (line,) = (line for line in output.splitlines() if line.startswith(title))
    return [float(x) for x in line.removeprefix(title).split()]


def everything(loader):
    return [torch.cat(part) for part in zip(*loader, strict=True)]


def test_a_folder_is_learned_and_only_unseen_images_are_tested(train, folder, tmp_path):
    train("fit", "folder", *OWN_MODEL, f"--data.folder={folder}", "--trainer.max_epochs=5")
    (checkpoint,) = checkpoints(tmp_path)
    output = command("evaluate", checkpoint, "--folder", folder)
    assert "on 3 test images" in output and row(output, "clean") == [1]

    others = write_classes(tmp_path / "others", 2, seed=1)
    shutil.rmtree(others / "blue")  # green keeps its label
    output = command("evaluate", checkpoint, "--folder", others, "--fill=telea", "--fill=default")
    assert "on 4 test images" in output and row(output, "pixels:0.9 ") == [1, 1]
    train("predict", "test", "--ckpt_path", checkpoint, f"--data.folder={others}")
    with (tmp_path / "runs/test/predictions.csv").open() as file:
        named = [(row["file"], row["predicted_class"]) for row in csv.DictReader(file)]
    assert named[1:3] == [("'=red/1.jpg", "'=red"), ("green/0.png", "green")]
    assert "trained on a folder" in command("evaluate", checkpoint, status=1)


@pytest.mark.slow
def test_two_processes_learn_a_folder_and_count_as_one_does(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    fit = [ROOT / "train/main.py", "fit", "--config", ROOT / "train/configs/folder.yaml"]
    fit += [*OWN_MODEL, f"--data.folder={folder}", "--trainer.max_epochs=5"]
    fit += ["--trainer.devices=2", "--trainer.accelerator=cpu", "--trainer.strategy=ddp"]
    subprocess.run([sys.executable, *fit], check=True, timeout=200)
    evaluate = "evaluate", checkpoints(tmp_path)[0], "--folder", folder
    two = subprocess.run(
        [sys.executable, "-m", "torch_ch", *evaluate, "--devices=2"],
        check=True,
        timeout=200,
        capture_output=True,
        text=True,
    )
    one = command(*evaluate)
    assert row(one, "clean") == [1]
    assert two.stdout[two.stdout.index("Accuracy") :] == one[one.index("Accuracy") :]


def test_a_frozen_torchvision_model_stays_as_it_is_while_the_guess_learns(train, folder, tmp_path):
    weights = torchvision.models.shufflenet_v2_x0_5(num_classes=3).state_dict()
    torch.save(weights, "net.pt")
    flags = [f"--data.folder={folder}", "--trainer.max_epochs=1", "--model.frozen=true"]
    flags += ["--model.classifier=torchvision.models.shufflenet_v2_x0_5"]
    flags += ["--model.classifier.init_args.num_classes=3"]
    with pytest.raises(SystemExit, match="random"):
        train("fit", "folder", *flags, "--model.guess_width=4")
    with pytest.raises(SystemExit, match="nothing to train"):
        train("fit", "folder", *flags, "--weights=net.pt")
    train("fit", "folder", *flags, "--weights=net.pt", "--model.guess_width=4")
    model = ImageClassifier.load_from_checkpoint(checkpoints(tmp_path)[-1], "cpu")
    torch.testing.assert_close(model.classifier.state_dict(), weights, rtol=0, atol=0)
    assert model.guess.place.any()

    last = checkpoints(tmp_path)[-1]
    train("test", "test", "--ckpt_path", last, f"--data.folder={folder}")
    saved = "--config", last.parents[1] / "config.yaml", "--weights=null"
    train("validate", "test", *saved, "--ckpt_path", last, "--data.damage=none")
    with pytest.raises(SystemExit, match="does not fit"):
        train("test", "test", "--ckpt_path", last, "--model.classifier.init_args.num_classes=4")


def test_a_model_of_ones_own_is_evaluated_with_its_classes_in_order(folder, tmp_path):
    flags = "evaluate", "--model=own_models.Strongest", "--folder", folder
    assert "4 outputs" in command(*flags, status=1)
    (tmp_path / "names.txt").write_text("=red\r\ngreen\r\nblue\r\nother\r\n", "utf-16", newline="")
    output = command(*flags, "--classes=names.txt")
    assert "on 30 test images" in output and row(output, "clean") == [1, 1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model=own_models.Net"], "weights are random"),
        (["--model=own_models.Missing"], "cannot be built"),
        (["--model=os.mkdir", "--model-arg=path=made"], "subclass of nn.Module"),
        (["--model=own_models.Net", "--weights=two.pt"], "does not fit"),
        (["--model=own_models.Net", "--weights=own_models.py"], "damaged"),
        (
            ["--model=own_models.Net", "--weights=two.pt", "--model-arg=outputs=2"],
            "2 outputs for 3",
        ),
        (
            ["--model=own_models.Net", "--weights=two.pt", "--model-arg=outputs=2", "--channels=1"],
            "cannot take images of shape (1,",
        ),
        (["--model=own_models.Strongest", "--fill=smudge"], "'telea'"),
    ],
)
def test_a_model_that_does_not_suit_is_explained(folder, flags, message):
    torch.save(__import__("own_models").Net(2).state_dict(), "two.pt")
    assert message in command("evaluate", "--folder", folder, *flags, status=1)


def test_no_training_batch_is_a_single_image(folder):
    batches = ImageDataModule(folder=folder, batch_size=13).train_dataloader()
    assert [len(batch[0]) for batch in batches] == [13, 13]


def test_every_unreadable_image_is_named(folder):
    (folder / "blue/0.png").write_bytes((folder / "blue/0.png").read_bytes()[:90])
    (folder / "green/empty.jpg").touch()
    np.save(folder / "green/metres.npy", np.full((20, 20), 1234.0))
    with pytest.raises(ValueError, match=r"(?s)0\.png: .*empty\.jpg: .*metres\.npy: .*rescale"):
        ImageDataModule(folder=folder).train_dataloader()


def test_an_empty_class_and_a_folder_without_classes_are_explained(folder):
    (folder / "yellow").mkdir()
    (folder / "yellow/notes.txt").touch()
    with pytest.raises(ValueError, match=r"yellow has no images.*remove it"):
        ImageDataModule(folder=folder).train_dataloader()
    with pytest.raises(ValueError, match="no class folders"):
        ImageDataModule(folder=folder / "blue").train_dataloader()


def test_train_val_and_test_folders_are_kept_apart(tmp_path):
    for part, count in (("train", 3), ("Valid", 2), ("test", 1)):
        write_classes(tmp_path / "parts" / part, count)
    (tmp_path / "parts/train/.ipynb_checkpoints").mkdir()
    data = ImageDataModule(folder=tmp_path / "parts", size=(12, 20), damage="box:14")
    loaders = data.train_dataloader(), *data.val_dataloader(), *data.test_dataloader()
    assert [len(loader.dataset) for loader in loaders] == [9, 6, 3]
    images, masks, labels, _ = everything(loaders[2])
    assert images.shape == (3, 3, 12, 20) and labels.tolist() == [0, 1, 2]
    assert masks.sum((1, 2)).tolist() == [60] * 3


@pytest.mark.parametrize("cache", [0, 2**20])
def test_any_kind_of_file_becomes_the_same_picture(tmp_path, monkeypatch, cache):
    monkeypatch.setattr(_pictures, "CACHE_BYTES", cache)
    grey = np.arange(0, 240, 2, dtype=np.uint8).reshape(10, 12)
    (tmp_path / "kinds/a").mkdir(parents=True)
    for mode, suffix in (("L", "png"), ("RGBA", "png"), ("P", "gif"), ("CMYK", "tif")):
        Image.fromarray(grey).convert(mode).save(tmp_path / f"kinds/a/{mode}.{suffix}")
    Image.fromarray(grey * np.uint16(257)).save(tmp_path / "kinds/a/deep.png")
    Image.fromarray(np.pad(grey, ((0, 0), (5, 5)))).save(tmp_path / "kinds/a/wide.png")
    for channels in (None, 1):
        data = ImageDataModule(folder=tmp_path / "kinds", size=(10, 12), channels=channels)
        images = everything(data.test_dataloader()[0])[0]
        close(images, torch.tensor(grey / 127.5 - 1).expand(6, channels or 3, 10, 12), 1e-5)


def test_a_classifier_gets_the_scale_that_it_was_made_for():
    images, nothing = field(2, 3, 32, 32).float(), torch.zeros(32, 32, dtype=torch.bool)
    network = torchvision.models.shufflenet_v2_x0_5().eval()
    network.register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    seen = []
    ImageClassifier(classifier=network)(images, nothing)
    usual = torchvision.transforms.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
    close(seen[0], usual((images + 1) / 2), 1e-6)
    close(ImageClassifier(classifier=nn.Identity())(images, nothing), (images + 1) / 2, 1e-6)
    close(ImageClassifier(classifier=nn.Identity(), mean=0.5, std=0.5)(images), images, 1e-6)


@pytest.mark.parametrize("name", ["telea", "biharmonic"])
@pytest.mark.parametrize("channels", [1, 2, 3])
def test_a_peer_fills_each_channel_and_keeps_known_pixels(name, channels):
    images = torch.linspace(-0.8, 0.6, channels)[:, None, None].expand(2, -1, 16, 20)
    mask = speckle(2, 1, 16, 20, share=0.1).expand_as(images)
    restored = ImageClassifier(name).restore(images.masked_fill(mask, torch.nan))
    assert torch.equal(restored[~mask], images[~mask])
    close(restored, images, 0.05)


def test_a_classifier_given_in_python_is_stored_as_weights_alone(folder, tmp_path):
    build = __import__("own_models").Net
    model = ImageClassifier("default", True, classifier=build())
    with quiet_trainer(accelerator="cpu", max_steps=1, limit_val_batches=0) as trainer:
        trainer.fit(model, ImageDataModule(folder=folder))
        trainer.save_checkpoint("own.ckpt")
    again = ImageClassifier.load_from_checkpoint("own.ckpt", weights_only=True, classifier=build())
    torch.testing.assert_close(again.state_dict(), model.state_dict())
    flags = "evaluate", "own.ckpt", "--folder", folder
    assert "--model" in command(*flags, status=1)
    assert "on 3 test images" in command(*flags, "--model=own_models.Net")
