"""Other people's models: their scale, their mode, and what a checkpoint may make us run."""

import copy
import functools
import resource
import shlex
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
import torchvision
from helpers import ROOT, checkpoints, close, command
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader

from fill_examples import DamagedCrops
from torch_ch._experiments.classifiers import quiet_trainer
from torch_ch.training import ImageClassifier, ImageDataModule

IMAGENET_WHITE = [(1 - m) / s for m, s in ((0.485, 0.229), (0.456, 0.224), (0.406, 0.225))]
TIMM = {
    "class_path": "timm.create_model",
    "init_args": {"model_name": "test_resnet", "num_classes": 2},
}
LOADER = "transformers.AutoModelForImageClassification.from_pretrained"
MARKING = """
from pathlib import Path
from torch import nn

Path("imported").touch()

class Net(nn.Linear):
    pass
"""


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for name, value in (("dark", 40), ("light", 200)):
        Path("images", name).mkdir(parents=True)
        for k in range(3):
            Image.new("RGB", (32, 32), (value + k,) * 3).save(f"images/{name}/{k}.png")


def white_arrives_as(model, channels=3):
    network = model.classifier
    model.classifier = nn.Identity()
    seen = model(torch.ones(1, channels, 2, 2))[0, :, 0, 0]
    model.classifier = network
    return seen


def fit(model, path="own.ckpt"):
    with quiet_trainer(accelerator="cpu", max_steps=1, limit_val_batches=0) as trainer:
        trainer.fit(model, ImageDataModule(folder="images"))
        trainer.save_checkpoint(path)
    return torch.load(path)


@pytest.fixture
def hub_model():
    """A tiny transformers model in a folder, as the hub would serve it."""
    import transformers

    config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1], num_labels=2)
    transformers.ResNetForImageClassification(config).save_pretrained("tiny")
    transformers.ConvNextImageProcessor(
        image_mean=[0.2, 0.4, 0.6], image_std=[0.4] * 3
    ).save_pretrained("tiny")
    return {"class_path": LOADER, "init_args": {"pretrained_model_name_or_path": "tiny"}}


def test_a_torchvision_model_gets_the_scale_of_its_own_weights():
    with torch.device("meta"):
        large, small = (
            torchvision.models.efficientnet_v2_l(num_classes=2),
            torchvision.models.efficientnet_v2_s(),
        )
    close(white_arrives_as(ImageClassifier(classifier=large)), [1, 1, 1], 1e-6)
    close(white_arrives_as(ImageClassifier(classifier=small)), IMAGENET_WHITE, 1e-6)
    with pytest.warns(UserWarning, match="Give mean and std"):
        ImageClassifier(classifier=nn.Sequential(small))
    close(
        white_arrives_as(ImageClassifier(classifier=nn.Sequential(small), mean=0, std=2)),
        [0.5] * 3,
        0,
    )


def test_a_timm_model_gets_its_own_scale_and_a_checkpoint_keeps_what_it_used():
    spec = copy.deepcopy(TIMM)
    spec["init_args"]["pretrained_cfg_overlay"] = {"mean": [0.2, 0.4, 0.6], "std": [0.4] * 3}
    model = ImageClassifier(classifier=spec)
    close(white_arrives_as(model), [2, 1.5, 1], 1e-6)
    stored = fit(model)
    close(
        white_arrives_as(ImageClassifier.load_from_checkpoint("own.ckpt", classifier=TIMM)),
        [2, 1.5, 1],
        1e-6,
    )
    close(
        white_arrives_as(ImageClassifier.load_from_checkpoint("own.ckpt", std=0.2)), [4, 3, 2], 1e-6
    )
    spec["init_args"]["in_chans"] = 1
    close(white_arrives_as(ImageClassifier(classifier=spec), 1), [1.5], 1e-6)
    assert stored["torch_ch_format_version"] == 5


def test_a_timm_checkpoint_of_version_3_keeps_the_scale_that_it_was_trained_with(train):
    stored = ROOT / "tests/stored/timm_v3.ckpt"
    close(white_arrives_as(ImageClassifier.load_from_checkpoint(stored)), [1, 1, 1], 0)
    script = train(
        "test", "test", "--ckpt_path", stored, "--data.folder=images", "--data.damage=none"
    )
    close(white_arrives_as(script.model), [1, 1, 1], 0)
    named = [
        f"--model-arg={k}={v}" for k, v in script.model.hparams["classifier"]["init_args"].items()
    ]
    printed = command(
        "evaluate",
        "--folder=images",
        f"--weights={stored}",
        "--model=timm.create_model",
        *named,
    )
    assert "mean of 0 and a std of 1, which are those that it was trained with" in printed


def test_a_transformers_model_works_by_name_with_its_own_scale(train, hub_model, tmp_path):
    named = "pretrained_model_name_or_path=tiny"
    printed = command("evaluate", "--folder=images", "--model", LOADER, "--model-arg", named)
    assert "on 6 test images" in printed and "0.2, 0.4, 0.6" in printed and "processor" in printed
    flags = f"--model.classifier={LOADER}", f"--model.classifier.init_args.{named}"
    script = train("fit", "folder", "--data.folder=images", "--trainer.max_epochs=1", *flags)
    assert (
        script.model.state_dict()[
            "classifier.resnet.embedder.embedder.normalization.num_batches_tracked"
        ]
        == 1
    )
    Path("tiny/preprocessor_config.json").unlink()
    close(
        white_arrives_as(ImageClassifier.load_from_checkpoint(checkpoints(tmp_path)[0])),
        [2, 1.5, 1],
        1e-6,
    )
    with pytest.warns(UserWarning, match="Give mean and std"):
        ImageClassifier(classifier=hub_model)


def test_layers_that_the_user_holds_still_stay_so():
    layers = nn.BatchNorm2d(3).eval(), nn.BatchNorm2d(3), nn.Flatten(), nn.Linear(3072, 2)
    fit(ImageClassifier(classifier=nn.Sequential(*layers)))
    assert [layer.num_batches_tracked for layer in layers[:2]] == [0, 1]


def crafted(**options):
    """A checkpoint of a linear classifier, as the script writes them, with other options."""
    stored = torch.load(ROOT / "tests/stored/folder_v3.ckpt")
    stored["hyper_parameters"] = {
        "_instantiator": "lightning.pytorch.cli.instantiate_module",
        **options,
    }
    stored["state_dict"] = {f"classifier.{k}": x for k, x in nn.Linear(1, 2).state_dict().items()}
    torch.save(stored, "crafted.ckpt")
    return "crafted.ckpt"


def test_a_class_from_elsewhere_is_named_before_it_is_imported(train, monkeypatch):
    Path("marking.py").write_text(MARKING)
    monkeypatch.delitem(sys.modules, "marking", raising=False)
    arguments = {"in_features": 1, "out_features": 2}
    path = crafted(classifier={"class_path": "marking.Net", "init_args": arguments})
    load = functools.partial(ImageClassifier.load_from_checkpoint, path, weights_only=True)
    load(classifier={"class_path": "torch.nn.Linear", "init_args": arguments})
    for attempt in (load, functools.partial(train, "test", "test", "--ckpt_path", path)):
        with warnings.catch_warnings(), pytest.raises(UserWarning, match=r"marking\.Net"):
            warnings.filterwarnings("error", "the checkpoint names")
            attempt()
    assert not Path("imported").exists()
    with pytest.warns(UserWarning, match=r"marking\.Net"):
        assert type(load().classifier).__name__ == "Net"
    crafted(classifier="marking.Net")
    with warnings.catch_warnings(), pytest.raises(UserWarning, match=r"marking\.Net"):
        warnings.filterwarnings("error", "the checkpoint names")
        load()


WRITES = {"class_path": "logging.FileHandler", "init_args": {"filename": "written"}}


@pytest.mark.parametrize(
    "options",
    [
        {"classifier": WRITES},
        {"classifier": {"class_path": "torch.nn.Identity", "init_args": {"part": WRITES}}},
        {"classifier": {"class_path": "torch.nn.Identity", "init_args": {"part": str(WRITES)}}},
        {"classifier": {"class_path": "torch.nn.modules.module.warnings.warn", "message": "x"}},
        {"filter": {"mask": WRITES}, "classifier": "torch.nn.Identity"},
        *(
            {
                "classifier": {
                    "class_path": LOADER,
                    key: {"pretrained_model_name_or_path": "tiny", **bad},
                }
            }
            for key, bad in (
                ("init_args", {"trust_remote_code": True}),
                ("dict_kwargs", {"weights_only": False}),
            )
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:the checkpoint names")
def test_a_checkpoint_builds_nothing_but_models(train, options):
    path, refusal = crafted(**options), "can run code|subclass of nn.Module|mask must hold"
    with pytest.raises((ValueError, TypeError), match=refusal):
        ImageClassifier.load_from_checkpoint(path, weights_only=True)
    with pytest.raises(SystemExit, match=refusal):
        train("test", "test", "--ckpt_path", path)
    assert not Path("written").exists()


def test_a_classifier_may_have_modules_among_its_arguments():
    layer = {
        "class_path": "torch.nn.TransformerEncoderLayer",
        "init_args": {"d_model": 2, "nhead": 2, "batch_first": True},
    }
    spec = {
        "class_path": "torch.nn.TransformerEncoder",
        "init_args": {"encoder_layer": layer, "num_layers": 3},
    }
    assert len(ImageClassifier(classifier=spec).classifier.layers) == 3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_workers_that_are_not_forked_take_more_images_than_there_are_descriptors(
    method, monkeypatch
):
    for k in range(600):
        np.save(
            f"images/dark/{k}.npy", np.full((24, 24, 3), k % 251, np.uint8 if k % 2 else np.uint16)
        )

    def batches(workers):
        crops = DamagedCrops("images", crop=24, crops_per_epoch=8, num_workers=workers)
        crops.setup("fit")
        folder = ImageDataModule(folder="images", size=8, damage="rows:8", num_workers=workers)
        return [*folder.test_dataloader()[0], *crops.train_dataloader()]

    expected, limits = batches(0), resource.getrlimit(resource.RLIMIT_NOFILE)
    start = functools.partialmethod(DataLoader.__init__, multiprocessing_context=method)
    monkeypatch.setattr(DataLoader, "__init__", start)
    resource.setrlimit(resource.RLIMIT_NOFILE, (250, limits[1]))
    try:
        found = batches(1)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    torch.testing.assert_close(found, expected, atol=0, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["timm", "transformers"])
def test_the_documented_pretrained_models_get_what_their_own_libraries_give_them(library):
    import timm
    import transformers

    page = (ROOT / "docs/own-data.md").read_text("utf-8").replace("\\\n", "")
    (line,) = (
        x for x in page.splitlines() if x.startswith("torch-ch") and f"--model {library}" in x
    )
    photos = {285: skimage.data.chelsea(), 967: skimage.data.coffee()}  # Egyptian cat, espresso
    for index, photo in photos.items():
        Path(f"imagenet/val/{index}").mkdir(parents=True)
        Image.fromarray(photo).save(f"imagenet/val/{index}/a.png")
    Path("synsets.txt").write_text("\n".join(map(str, range(1000))))
    printed = command(*shlex.split(line)[1:], "--fill=default")
    assert "on 2 test images" in printed and "0.485, 0.456, 0.406" in printed

    data = ImageDataModule(folder="imagenet/val")
    images = next(iter(data.test_dataloader()[0]))[0]
    if library == "timm":
        network = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
        config = timm.data.resolve_model_data_config(network)
        expected = network(
            torchvision.transforms.Normalize(config["mean"], config["std"])(images / 2 + 0.5)
        )
    else:
        network = transformers.AutoModelForImageClassification.from_pretrained(
            "microsoft/resnet-50"
        )
        processor = transformers.AutoImageProcessor.from_pretrained("microsoft/resnet-50")
        given = processor(images / 2 + 0.5, do_resize=False, do_rescale=False, return_tensors="pt")
        expected = network(**given).logits
    close(ImageClassifier(classifier=network)(images), expected, 1e-3)
