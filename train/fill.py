"""Trains LearnedInpaint on a folder of images; docs/learned.md has the commands."""

from torch_ch.training._fill.learner import run

if __name__ == "__main__":
    run()
