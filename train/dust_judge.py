"""Trains the judge of the dust detector's candidates; see docs/detection-method.md."""

from torch_ch.training._dust.judging import run

if __name__ == "__main__":
    run()
