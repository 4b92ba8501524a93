import subprocess
import sys

import numpy as np
import pytest
from helpers import command
from PIL import Image

CLEAN = np.broadcast_to(np.uint8([40, 120, 200]), (20, 30, 3))
MASK = np.zeros((20, 30), bool)
MASK[8:11] = True
SCRATCHED = np.where(MASK[..., None], np.uint8([255, 0, 250]), CLEAN)


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scans").mkdir()
    for name in ("in.png", "scans/a.png", "scans/Café noir.PNG", "scans/z.bmp"):
        Image.fromarray(SCRATCHED).save(name)
    (tmp_path / "scans/notes.txt").write_text("not an image")
    (tmp_path / "scans/._a.png").write_text("a resource fork")
    Image.fromarray(MASK).save("mask.png")


def is_clean(path):
    return np.array_equal(np.asarray(Image.open(path))[..., :3], CLEAN)


@pytest.mark.parametrize(
    "flags",
    [
        "--mask mask.png",
        "--mask mask.png --preset paper",
        "--mask-color 255,0,250",
        "--mask-color magenta --tolerance 5",
        "--mask-color #ff00ff --tolerance 5",
    ],
)
def test_ways_to_mark_the_damage(flags):
    assert "15.00% damaged" in command("inpaint", "in.png", "-o", "out.png", *flags.split())
    assert is_clean("out.png")


def test_alpha_is_damage_only_when_asked():
    Image.fromarray(np.dstack([SCRATCHED, 255 * ~MASK]).astype(np.uint8)).save("in.png")
    assert "--mask" in command("inpaint", "in.png", "-o", "out.png", status=1)
    command("inpaint", "in.png", "-o", "out.png", "--mask-alpha")
    assert is_clean("out.png") and (np.asarray(Image.open("out.png"))[..., 3] == 255).all()


def test_invert_dilate_and_compare():
    Image.fromarray(~(np.arange(20) == 9)[:, None].repeat(30, 1)).save("mask.png")
    arguments = "inpaint", "in.png", "--mask", "mask.png", "-o"
    assert "--invert-mask" in command(*arguments, "wrong.png")
    assert "15.00%" in command(*arguments, "out.png", "--invert-mask", "--dilate", 1, "--compare")
    assert is_clean("out.png")
    sheet = np.asarray(Image.open("out.png.compare.png"))
    left, right = np.array_split((sheet == (0, 200, 255)).all(-1), 2, axis=1)
    assert left.any() and not right.any()


def test_outputs_are_not_replaced_unless_asked():
    arguments = "inpaint", "in.png", "--mask", "mask.png", "-o", "in.png"
    assert "--overwrite" in command(*arguments, status=1)
    assert not is_clean("in.png")
    command(*arguments, "--overwrite")
    assert is_clean("in.png")


@pytest.mark.parametrize(
    ("mask", "output", "cause"),
    [
        (MASK.T, "out.png", "30x20"),
        (MASK | True, "out.png", "all over"),
        (MASK, "mask.png/out.png", "cannot be written"),
        (MASK, "out.gif", "must end in"),
    ],
)
def test_problems_name_the_file_and_the_cause(mask, output, cause):
    Image.fromarray(mask).save("mask.png")
    printed = command("inpaint", "in.png", "--mask", "mask.png", "-o", output, status=1)
    assert "in.png" in printed and cause in printed


def test_a_folder_goes_on_past_a_bad_file_and_resumes(tmp_path):
    (tmp_path / "scans/broken.png").write_bytes((tmp_path / "in.png").read_bytes()[:50])
    arguments = "inpaint", "scans", "--mask", "mask.png", "-o", "out"
    assert "3 restored, 0 skipped, 1 failed" in command(*arguments, status=1)
    assert [is_clean(path) for path in (tmp_path / "out").iterdir()] == [True] * 3
    Image.fromarray(SCRATCHED).save("scans/broken.png")
    assert "1 restored, 3 skipped, 0 failed" in command(*arguments)


def test_masks_match_by_name(tmp_path):
    (tmp_path / "masks").mkdir()
    for name in ("a.tif", "Cafe\u0301 noir_mask.png"):
        Image.fromarray(MASK).save(f"masks/{name}")
    printed = command(
        "inpaint", "scans", "--mask", "masks", "-o", "out", "--format", "tif", status=1
    )
    assert "no mask named z" in printed
    assert is_clean("out/a.tif") and is_clean("out/Café noir.tif")


def test_two_inputs_never_share_an_output():
    Image.fromarray(CLEAN).save("a.png")
    printed = command("inpaint", "a.png", "scans", "--mask", "mask.png", "-o", "out", status=1)
    assert "2 restored, 0 skipped, 2 failed" in printed


def test_torchrun_ranks_share_a_folder_despite_a_failure(tmp_path):
    (tmp_path / "scans/A broken one.png").write_text("")
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--local-addr=127.0.0.1",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
    ]
    arguments = ["-m", "torch_ch", "inpaint", "scans", "--mask", "mask.png", "-o", "out"]
    run = subprocess.run(launcher + arguments, capture_output=True, text=True, timeout=200)
    assert run.returncode != 0
    assert "3 restored, 0 skipped, 1 failed" in run.stdout
    assert [is_clean(path) for path in (tmp_path / "out").iterdir()] == [True] * 3
