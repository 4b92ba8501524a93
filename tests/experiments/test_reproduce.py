import json
import re

import numpy as np
import pytest
from helpers import command
from scipy import stats

from torch_ch._experiments import accuracy, classifiers, intervals, report
from torch_ch._experiments.content import Section, Table


@pytest.fixture
def reproduce(mnist_dir, tmp_path):
    def run(*flags, out="out", status=0):
        common = ("--data-dir", mnist_dir, "--out", tmp_path / out, "--epochs", 2)
        return command("reproduce", *common, "--test-images", 32, *flags, status=status)

    return run


def stored(folder):
    return json.loads((folder / "results.json").read_text())


def test_a_whole_run_without_data_is_a_labelled_subset_run(tmp_path):
    with pytest.warns(UserWarning, match="SUBSET"):
        printed = command("reproduce", "--out", tmp_path, "--epochs", 2, "--test-images", 200)
    results, page = stored(tmp_path), (tmp_path / "report.html").read_text("utf-8")
    for text in (printed, page, results["notice"]):
        assert "not comparable with the paper" in text
    assert results["format_version"] == 1 and results["settings"]["subset"]
    assert len(results["accuracy"]["damages"]) == 25
    rows = results["accuracy"]["damages"]["rows:16"]
    assert (
        min(rows["paper"]["accuracy"], rows["auto"]["accuracy"])
        > rows["without"]["accuracy"] + 0.05
    )
    assert rows["auto_detected"]["accuracy"] == pytest.approx(rows["auto"]["accuracy"], abs=0.01)
    assert results["accuracy"]["clean_detected"] == results["accuracy"]["clean"]
    assert "Lines without their masks" in page
    assert all(row["stopped"] for row in results["crossline"])
    assert page.count("<h2>") == 5 and "stand-ins" in page and "stand-ins" in printed
    assert {source[:11] for source in re.findall(r'(?:src|href)="([^"]*)', page)} == {"data:image/"}


@pytest.mark.parametrize(
    ("owner", "name", "calls"),
    [(accuracy, "_measure_case", 7), (classifiers._KeepEachEpoch, "on_train_epoch_end", 1)],
)
@pytest.mark.slow
def test_an_interrupted_run_continues_to_the_same_results(
    reproduce, tmp_path, monkeypatch, owner, name, calls
):
    reproduce("--only", "accuracy", out="whole")
    original, made = getattr(owner, name), []

    def interrupted(*arguments):
        made.append(name)
        if len(made) == calls + 1:
            raise OSError("the power failed")
        return original(*arguments)

    monkeypatch.setattr(owner, name, interrupted)
    reproduce("--only", "accuracy", status=1)
    reproduce("--only", "accuracy")
    assert len(made) == 1 + (25 if owner is accuracy else 2)
    assert stored(tmp_path / "out") == stored(tmp_path / "whole")


def test_other_settings_are_kept_but_not_reused(reproduce, tmp_path):
    reproduce("--only", "animation")
    before = stored(tmp_path / "out")
    assert "previous-1" in reproduce("--only", "sensitivity", "--seed", 1)
    assert stored(tmp_path / "out/previous-1") == before
    assert "animation" not in stored(tmp_path / "out")


@pytest.mark.slow
def test_peers_join_a_finished_run(reproduce, tmp_path):
    reproduce("--only", "accuracy", "--test-images", 4)
    peers = "--peer", "telea", "--peer", "navier_stokes", "--peer", "biharmonic"
    assert "Navier-Stokes" in reproduce("--only", "accuracy", "--test-images", 4, *peers)
    assert {"paper", "biharmonic"} <= set(stored(tmp_path / "out")["accuracy"]["damages"]["A"])


@pytest.mark.slow
def test_detection_joins_a_run_that_lacks_it(reproduce, tmp_path):
    reproduce("--only", "accuracy")
    whole, older = stored(tmp_path / "out"), stored(tmp_path / "out")
    del older["accuracy"]["clean_detected"]
    for name in accuracy.UNMASKED:
        del older["accuracy"]["damages"]["rows:26"][name]
    (tmp_path / "out/results.json").write_text(json.dumps(older))
    reproduce("--only", "accuracy")
    assert stored(tmp_path / "out") == whole


@pytest.mark.parametrize(
    ("content", "cause"), [("{", "damaged"), ('{"format_version": 2, "settings": {}}', "newer")]
)
def test_unreadable_results_are_left_alone(reproduce, tmp_path, content, cause):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/results.json").write_text(content)
    assert cause in reproduce(status=1)
    assert (tmp_path / "out/results.json").read_text() == content


def test_text_in_the_report_stays_text():
    text = "<script>alert(1)</script>"
    page = report.render(
        [Section(text, text, [Table(text, [text], [[text]])])], {"seed": text}, text
    )
    assert "<script>" not in page and page.count("&lt;script&gt;") == 7


@pytest.mark.parametrize(("correct", "total"), [(0, 10), (7, 10), (9700, 10000), (5, 5)])
def test_wilson_interval(correct, total):
    expected = stats.binomtest(correct, total).proportion_ci(method="wilson")
    assert intervals.wilson(correct, total) == pytest.approx(tuple(expected), abs=1e-6)


def test_the_improvement_interval_covers_the_truth_95_times_in_100():
    draws = np.random.default_rng(0).multinomial(1000, [0.55, 0.05, 0.25, 0.15], 4000)
    found = [intervals.improvement(both + lost, both + won, both) for both, lost, won, _ in draws]
    assert np.mean([low <= 0.8 / 0.6 - 1 <= high for _, low, high in found]) == pytest.approx(
        0.95, abs=0.012
    )
