"""Lightning parts for training and testing digit classifiers under damage."""

from ._classifier import DigitClassifier
from ._datamodule import DigitsDataModule

__all__ = ["DigitClassifier", "DigitsDataModule"]
