"""A run may die at any moment, and the next one leaves every output whole."""

import itertools
import os
import pathlib
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
from helpers import command
from PIL import Image

HOLE = np.pad(np.ones((4, 4), bool), 6)
RUN = "inpaint", "in", "--mask-color", 0, "--save-mask", "--compare", "-o"
STEPS = ("mkdir", "fsync", "rename", "replace", "unlink", "rmdir")

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.fixture(autouse=True)
def _inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    exif, pixels = Image.Exif(), (90 * ~HOLE).astype("u1")
    exif[274] = 6
    Image.fromarray(pixels).save("in/a.png", exif=exif)
    Path("in/a.pgw").write_text("10\n0\n0\n-10\n500000\n4000000\n")
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False),
        rasterio.open("in/b.tif", "w", "GTiff", 16, 16, 1, dtype="uint8") as file,
    ):
        file.write(pixels, 1)
        file.write_mask(~HOLE)
    Path("in/b.prj").write_text("a projection")


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in Path(folder).iterdir()}


def replace_step(patch, name, function):
    patch.setattr(os, name, function)
    if hasattr(accessor := getattr(pathlib, "_normal_accessor", None), name):  # in Python 3.10
        patch.setattr(accessor, name, function)


def states_during(folder, *arguments):
    """The folder as a kill would leave it, before each change that a run makes to the disk."""
    states, is_copying = [], False

    def watched(step):
        def call(*given, **named):
            nonlocal is_copying
            if not is_copying and Path(folder).exists():
                is_copying = True
                states.append(shutil.copytree(folder, f"killed{len(states)}"))
                is_copying = False
            return step(*given, **named)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in STEPS:
            replace_step(patch, name, watched(getattr(os, name)))
        command(*arguments)
    return states


def test_a_folder_run_that_is_killed_at_any_step_resumes_to_the_same_files():
    states = states_during("out", *RUN, "out")
    finished = contents("out")
    assert len(states) > 30 and len(finished) == 9
    for state in states:
        left = contents(state)
        for picture, name in itertools.product(("a.png", "b.tif"), finished):
            if picture in left and name[0] == picture[0]:
                assert left[name] == finished[name]
        command(*RUN, state)
        assert contents(state) == finished


def test_a_world_file_is_turned_once_when_a_run_in_place_is_killed():
    flags = "--mask-color", 0, "--overwrite"
    states = states_during("in", "inpaint", "in/a.png", "-o", "in/a.png", *flags)
    for state in states:
        command("inpaint", f"{state}/a.png", "-o", f"{state}/a.png", *flags)
        assert contents(state) == contents("in")


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_full_disk_leaves_no_picture_without_its_sidecars(step):
    def fail(*_):
        raise OSError(28, "No space left on device")

    with pytest.MonkeyPatch.context() as patch:
        replace_step(patch, step, fail)
        assert "No space" in command(*RUN, "out", status=1)
    assert not any(contents("out").values())
    command(*RUN, "out")
    command(*RUN, "again")
    assert contents("out") == contents("again")
