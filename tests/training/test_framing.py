"""A folder's images reach a model as its own pipeline would bring them."""

import numpy as np
import pytest
import skimage.data
import torch
import torchvision
from helpers import ROOT, close
from PIL import Image

from torch_ch._experiments.classifiers import quiet_trainer
from torch_ch.training import ImageClassifier, ImageDataModule

PICTURES = [Image.fromarray(x) for x in (skimage.data.chelsea(), skimage.data.coffee()[:, :310])]


@pytest.fixture
def folder(tmp_path):
    for name, picture in zip("ab", PICTURES, strict=True):
        (tmp_path / "pets" / name).mkdir(parents=True)
        picture.save(tmp_path / "pets" / name / "0.png", compress_level=0)
    return tmp_path / "pets"


def seen_by(model, data, checkpoint=None):
    seen = []
    hook = model.classifier.register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    with quiet_trainer(accelerator="cpu") as trainer:
        trainer.predict(model, data)
        if checkpoint:
            trainer.save_checkpoint(checkpoint)
    hook.remove()
    return seen[-1]


def assert_alike(ours, theirs):
    """To a grey level or two, as the libraries round between their steps."""
    assert ours.shape == theirs.shape and (ours - theirs).abs().max() < 0.05


def test_a_torchvision_model_gets_its_own_crop(folder):
    network = torchvision.models.squeezenet1_1(num_classes=2)
    transform = torchvision.models.SqueezeNet1_1_Weights.DEFAULT.transforms()
    seen = seen_by(ImageClassifier(classifier=network), ImageDataModule(folder=folder))
    assert_alike(seen, torch.stack(list(map(transform, PICTURES))))


@pytest.mark.parametrize("crop_mode", ["center", "squash"])
def test_a_timm_model_gets_its_own_size_crop_and_interpolation(folder, crop_mode):
    import timm

    network = timm.create_model(
        "test_resnet", num_classes=2, pretrained_cfg_overlay={"crop_mode": crop_mode}
    )
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(network))
    seen = seen_by(ImageClassifier(classifier=network), ImageDataModule(folder=folder))
    assert_alike(seen, torch.stack(list(map(transform, PICTURES))))


def with_processor(folder, processor):
    import transformers

    config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[4], depths=[1])
    transformers.ResNetForImageClassification(config).save_pretrained(folder)
    processor.save_pretrained(folder)
    return transformers.AutoModelForImageClassification.from_pretrained(folder)


@pytest.mark.parametrize(
    "name", ["ViT", "DeiT", "ConvNext", "MobileNetV2", "MobileViT", "EfficientNet"]
)
def test_an_image_processor_is_followed_and_a_checkpoint_remembers(folder, tmp_path, name):
    import transformers

    more = {
        "MobileViT": {"size": {"shortest_edge": 288}},
        "ConvNext": {"size": {"shortest_edge": 224}},
    }
    processor = getattr(transformers, f"{name}ImageProcessor")(**more.get(name, {}))
    network, path = with_processor(tmp_path / "model", processor), tmp_path / "last.ckpt"
    seen = seen_by(ImageClassifier(classifier=network), ImageDataModule(folder=folder), path)
    theirs = processor(PICTURES, return_tensors="pt")["pixel_values"]
    # The libraries round a crop's place differently, so it may be a pixel off.
    shifts = [(0, 0), (0, 1), (1, 0)]
    errors = [(seen.roll(k, (2, 3)) - theirs).abs().mean((1, 2, 3)) for k in shifts]
    assert torch.stack(errors).amin(0).max() < 0.03 * theirs.std()
    loaded = ImageClassifier.load_from_checkpoint(path, classifier=network)
    assert torch.equal(seen_by(loaded, ImageDataModule(folder=folder)), seen)


@pytest.mark.filterwarnings("ignore:the classifier may be pretrained")
def test_a_processor_that_cannot_be_followed_is_pointed_out(tmp_path, monkeypatch):
    import transformers

    network = with_processor(tmp_path, transformers.ViTImageProcessor())
    plain = transformers.ViTImageProcessor()

    def with_gamma(picture, **options):
        return plain(picture.point(lambda x: x * x // 255), **options)

    monkeypatch.setattr(
        transformers.AutoImageProcessor, "from_pretrained", lambda *_, **__: with_gamma
    )
    with pytest.warns(UserWarning, match="does more than scale"):
        ImageClassifier(classifier=network)


def test_one_data_module_serves_models_with_and_without_a_framing(folder):
    data, pooled = ImageDataModule(folder=folder), torch.nn.AdaptiveAvgPool2d(1)
    plain = torch.nn.Sequential(torch.nn.Conv2d(3, 2, 1), pooled, torch.nn.Flatten())
    before = seen_by(ImageClassifier(classifier=plain), data)
    network = torchvision.models.squeezenet1_1(num_classes=2)
    assert not torch.equal(
        seen_by(ImageClassifier(classifier=network, mean=0, std=1), data), before
    )
    assert torch.equal(seen_by(ImageClassifier(classifier=plain), data), before)


def test_an_old_checkpoint_keeps_the_whole_square(folder):
    model = ImageClassifier.load_from_checkpoint(ROOT / "tests/stored/timm_v3.ckpt")
    seen = seen_by(model, ImageDataModule(folder=folder, size=152, classes=list("ab")))
    square = np.array(PICTURES[0].crop((75, 0, 375, 300)).resize((152, 152), Image.BILINEAR))
    mean, std = (torch.tensor(x)[:, None, None] for x in model._normal)
    close(seen[0] * std + mean, square.transpose(2, 0, 1) / 255, 0.005)
