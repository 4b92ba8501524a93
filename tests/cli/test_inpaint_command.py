import re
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
        (MASK, "out.psd", "must end in"),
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


@pytest.mark.slow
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


PHOTO = np.random.default_rng(0).integers(40, 215, (20, 30, 3), dtype=np.uint8)


@pytest.mark.parametrize(
    "copy",
    [
        np.where(MASK[..., None], np.uint8([255, 0, 0]), PHOTO),
        np.where(MASK[..., None], np.uint8(0), PHOTO),
        np.dstack([PHOTO, 255 * ~MASK]).astype(np.uint8),
        np.dstack([PHOTO + 20, 255 * ~MASK]).astype(np.uint8),
    ],
    ids=["painted", "painted_black", "erased", "erased_and_brightened"],
)
def test_an_edited_copy_marks_what_was_edited_and_the_mask_can_be_saved(copy):
    Image.fromarray(PHOTO).save("in.png")
    Image.fromarray(copy).save("copy.png")
    command("inpaint", "in.png", "--mask", "copy.png", "-o", "out.png", "--save-mask")
    assert np.array_equal(np.asarray(Image.open("out.png.mask.png")) > 0, MASK)


@pytest.mark.parametrize(
    "mask",
    [MASK * np.where(np.arange(30) < 5, 4096, 2).astype(np.uint16), ~MASK],
    ids=["flags", "black_on_white"],
)
def test_advice_works_when_followed_to_the_letter(mask):
    Image.fromarray(mask).save("mask.png")
    arguments = "inpaint", "in.png", "--mask", "mask.png", "-o", "out.png"
    advice = re.search(r"run again with (.*--overwrite)", command(*arguments))[1]
    assert "15.00%" in command(*arguments, *advice.split()) and is_clean("out.png")


def test_white_in_cmyk_is_no_ink():
    Image.fromarray(np.where(MASK[..., None], np.uint8(255), CLEAN)).convert("CMYK").save("in.tif")
    assert "15.00%" in command("inpaint", "in.tif", "--mask-color", "white", "-o", "out.tif")


@pytest.mark.parametrize("name", ["in.png.png", "mask_in.gif", "in_mask001.png", "in.png.mask.png"])
def test_the_usual_names_of_masks(tmp_path, name):
    (tmp_path / "masks").mkdir()
    Image.fromarray(MASK).save(f"masks/{name}")
    assert "15.00%" in command("inpaint", "in.png", "--mask", "masks", "-o", "out.png")


def test_a_tree_is_mirrored_and_what_is_passed_over_is_counted(tmp_path):
    (tmp_path / "scans/sub").mkdir()
    Image.fromarray(SCRATCHED).save("scans/sub/a.png")
    printed = command("inpaint", "scans", "--mask", "mask.png", "-o", "out")
    assert "0 failed, 3 passed over" in printed
    assert "(notes.txt): not an image" in printed and "(sub): a folder; add --recursive" in printed
    for counts in ("4 restored, 0 skipped", "0 restored, 4 skipped"):
        assert counts in command(
            "inpaint", "scans", "--mask", "mask.png", "-o", "scans/out", "--recursive"
        )
    assert is_clean("scans/out/sub/a.png")


def test_options_that_do_not_go_together_stop_the_run_at_once():
    arguments = "inpaint", "scans", "--mask", "mask.png", "-o", "out"
    assert "steered" in command(*arguments, "--preset", "paper", "--passes", 3, status=2)
    assert "spacing" in command(*arguments, "--spacing", "5,1,1", status=2)
