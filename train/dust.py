"""Trains the dust detector on a folder of photographs; docs/detection.md has the command."""

from torch_ch.training._dust.learner import run

if __name__ == "__main__":
    run()
