import os
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT
from hypothesis import Phase, settings

from torch_ch._native import library

# The search for doctests would import these, and each needs a process of its own.
collect_ignore = ["core/on_pretend_device.py", "core/pretend_device.py", "steady/triton_targets.py"]

# Triton reads this when it is imported.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

# Shrinking a failure of the torch backend would take longer than CI may.
settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _isolated(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCH_CH_OFFLINE", "1")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("TORCH_CH_DATA_DIR", raising=False)
    torch.manual_seed(0)
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def data():
    """The folder of reference data. Where it is named, a missing file is a failure."""
    if not os.environ.get("TORCH_CH_TEST_DATA"):
        pytest.skip("TORCH_CH_TEST_DATA does not name the reference data")
    return Path(os.environ["TORCH_CH_TEST_DATA"]).resolve()


@pytest.fixture(params=library.INSTRUCTION_SETS)
def isa(request, monkeypatch):
    level = library.bundled_library("portable").ch_instruction_level()
    if library.INSTRUCTION_SETS.index(request.param) > level:
        pytest.skip(f"this processor has no {request.param}")
    monkeypatch.setenv("TORCH_CH_ISA", request.param)


@pytest.fixture(params=["native", "torch"])
def backend(request):
    return request.param


@pytest.fixture(scope="session")
def subset():
    from torch_ch.training._digits import _subset

    return _subset()


@pytest.fixture
def digits(subset):
    """Real digits in [-1, 1]."""
    return subset.train_images[:64] / 127.5 - 1


@pytest.fixture
def mnist_dir(tmp_path, subset):
    """A small data set in MNIST's own files: 600 training and 101 test images."""
    raw = tmp_path / "data" / "MNIST" / "raw"
    raw.mkdir(parents=True)
    for prefix, count, images, labels in (("train", 600, *subset[:2]), ("t10k", 101, *subset[2:4])):
        (raw / f"{prefix}-images-idx3-ubyte").write_bytes(
            struct.pack(">4I", 2051, count, 28, 28) + images[:count].numpy().tobytes()
        )
        (raw / f"{prefix}-labels-idx1-ubyte").write_bytes(
            struct.pack(">2I", 2049, count) + labels[:count].numpy().astype(np.uint8).tobytes()
        )
    return tmp_path / "data"


@pytest.fixture
def runnable():
    return library.runnable_instruction_sets()


@pytest.fixture
def train(mnist_dir, tmp_path, monkeypatch):
    """Runs train/main.py in this process, in a folder of its own."""
    import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("TORCH_CH_DATA_DIR", str(mnist_dir))

    def run(subcommand, config, *flags, script=main):
        path = ROOT / f"train/configs/{config}.yaml"
        flags = ("--config", path, "--trainer.accelerator=cpu", *flags)
        monkeypatch.setattr(sys, "argv", ["main.py", subcommand, *map(str, flags)])
        return script.run()

    return run
