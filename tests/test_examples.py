"""The scripts in examples/ run with no download, and show what they say."""

import runpy
import sys

import matplotlib
import numpy as np
import pytest
from helpers import ROOT
from matplotlib import pyplot
from PIL import Image


def _photograph(photograph, scratched, restored, **_):
    truth = photograph.astype(float)
    return abs(restored - truth).sum() < abs(scratched - truth).sum() / 10


def _pretrained_model(cases, **_):
    original, damaged, restored = (picture for picture, _ in cases.values())
    return (restored - original).abs().mean() < (damaged - original).abs().mean() / 5


def _raster_gaps(filled, x, error, **_):
    inside = np.isfinite(filled[8:-8, 110:-8]).all()
    return np.isnan(filled[x < 10]).all() and inside and error < 20


def _saliency(answers, digits, saliency, mask, **_):
    return (answers == digits).all() and not saliency[mask].any() and 0 < saliency.abs().max() < 10


def _sensor_frame(restored, light, **_):
    return (abs(restored - light) < 6 * np.sqrt(light)).all()


def _spinodal_decomposition(phi, **_):
    return (phi.abs() > 0.8).double().mean() > 0.6 and abs(phi.mean()) < 0.05


def _three_wells(picture, mask, two, three, **_):
    wrong = [((x - picture)[mask].abs() > 0.5).float().mean() for x in (two, three)]
    return wrong[0] > 0.3 and wrong[1] < 0.06


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("examples/*.py")))
@pytest.mark.slow
def test_an_example_draws_its_picture(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, "--untrained"])
    found = runpy.run_path(str(ROOT / f"examples/{name}.py"))
    pyplot.close("all")
    assert globals()[f"_{name}"](**found)
    with Image.open(f"{name}.png") as picture:
        assert np.array(picture).std() > 10
