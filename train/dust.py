"""Trains the dust detector on a folder of photographs; see docs/detection-method.md."""

from torch_ch.training._dust.learner import run

if __name__ == "__main__":
    run()
