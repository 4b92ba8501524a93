"""Fits, validates, tests and predicts with LightningCLI; docs/training.md has the commands."""

from torch_ch.training._cli import run

if __name__ == "__main__":
    run()
