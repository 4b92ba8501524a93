"""Fits, validates, tests and predicts with LightningCLI; docs/training.md has the commands.

The model is a fill, such as `CHInpaint`, followed by a classifier: by default the paper's `MLP`.
The data are MNIST's digits, or a folder of images by class, each with a mask of drawn damage.
A config in configs/ gives the arguments of these two classes, under `model` and `data`.
"""

from torch_ch.training import ImageClassifier, ImageDataModule
from torch_ch.training._cli import ClassifierScript


def run() -> ClassifierScript:
    return ClassifierScript.main(ImageClassifier, ImageDataModule)


if __name__ == "__main__":
    run()
