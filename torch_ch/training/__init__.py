"""Lightning parts for training and testing image classifiers under damage."""

from ._classifier import DigitClassifier, ImageClassifier
from ._datamodule import DigitsDataModule, ImageDataModule

__all__ = ["DigitClassifier", "DigitsDataModule", "ImageClassifier", "ImageDataModule"]
