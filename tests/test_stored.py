"""Files written by released versions. They are never regenerated: later versions must open them."""

import json
import shutil

from helpers import ROOT

from torch_ch import damage
from torch_ch._experiments import accuracy, run
from torch_ch._experiments.store import Store
from torch_ch.training import DigitClassifier

STORED = ROOT / "tests/stored"


def test_a_version_1_checkpoint_still_reads_damaged_digits(subset):
    model = DigitClassifier.load_from_checkpoint(STORED / "learned_guess_v1.ckpt", "cpu")
    images = subset.test_images[:200] / 127.5 - 1
    predictions = model(images, damage.random_rows(images.shape, 16, seed=0)).argmax(1)
    assert (predictions == subset.test_labels[:200]).float().mean() > 0.9


def test_version_1_results_still_make_a_whole_report(subset, tmp_path):
    results = json.loads((STORED / "results_v1.json").read_text())
    shutil.copy(STORED / "results_v1.json", tmp_path / "results.json")
    store = Store(tmp_path, results["settings"])
    test = accuracy.TestSet(subset.test_images, subset.test_labels, 0)
    sections = run._finish_sections(store, (), test)
    assert store.results == results
    assert [len(section.items) for section in sections.values()] == [7, 2, 2, 2, 1]
