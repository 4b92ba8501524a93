"""The manual's code runs as written, and its reference leaves nothing out."""

import inspect
import re
import shlex
import shutil

import matplotlib
import numpy as np
import pytest
import torch
from helpers import ROOT, command
from matplotlib import pyplot
from PIL import Image

import torch_ch
from torch_ch import CHInpaint, damage, training
from torch_ch._cli.main import cli

MODULES = {"torch_ch": torch_ch, "damage": damage, "training": training}
PUBLIC = [(page, name) for page, module in MODULES.items() for name in module.__all__]


def text_of(page):
    return (ROOT / page).read_text("utf-8")


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", text_of(page), re.DOTALL)
    assert found
    return "\n".join(found)


@pytest.mark.parametrize(
    "page",
    [
        "README",
        "train/README",
        *(f"docs/{x}" for x in ("api", "detection", "pytorch", "recipes", "time-stepping")),
    ],
)
def test_the_python_on_a_page_runs(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    exec(blocks(f"{page}.md", "python"), {})


def test_the_command_in_the_readme_removes_the_scratches(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    (line,) = (x for x in blocks("README.md", "sh").splitlines() if x.startswith("torch-ch"))
    command(*shlex.split(line)[1:])
    before, after = (np.array(Image.open(x)) for x in ("examples/scratched.png", "restored.png"))
    assert (before == 255).all(-1).mean() > 0.1 and not (after == 255).all(-1).any()
    mask = np.array(Image.open("examples/scratches.png"))
    assert np.array_equal(after, torch_ch.inpaint(before, mask, channel_axis=-1, preset="joint"))


def test_the_tutorial_shows_what_it_says_without_a_network(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # so that the seed which it sets is taken back
    found = {}
    with pytest.warns(UserWarning, match="SUBSET RUN"):
        exec(blocks("docs/tutorial.md", "python"), found)
    pyplot.close("all")
    assert found["on_damaged"] + 0.1 < found["with_layer"] < found["on_whole"]
    assert found["grey"] + 0.1 < found["filled"]
    shown = set(re.findall(r"\(pictures/(.+?)\)", text_of("docs/tutorial.md")))
    assert {path.name for path in tmp_path.glob("*.png")} == shown


def test_the_table_of_options_says_what_each_preset_takes():
    samples = {
        "`ignore`, `spacing`, `grain`": [
            {"ignore": torch.zeros(8, 8, dtype=torch.bool)},
            {"spacing": (1, 2)},
            {"grain": 1},
        ],
        "`passes`": [{"passes": 3}],
        '`tone="binary"`': [{"tone": "binary"}],
        '`tone="log"`': [{"tone": "log"}],
        '`tone="labels"`': [{"tone": "labels"}],
        "`initial_guess`": [{"initial_guess": torch.zeros(8, 8)}],
        "[The options of the time stepping](time-stepping.md), and `learnable`": [
            {"epsilon": 1.0},
            {"learnable": True},
        ],
    }
    table = text_of("docs/presets.md").partition("## Which options")[2]
    header, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in table.splitlines()
        if line.startswith("|")
    )
    assert [row[0] for row in rows] == list(samples)
    for name, *cells in rows:
        for preset, cell in zip(header[1:], cells, strict=True):
            for options in samples[name]:
                if cell == "yes":
                    CHInpaint(preset=preset.strip('`"'), channel_axis=1, **options)
                else:
                    with pytest.raises(ValueError, match="preset"):
                        CHInpaint(preset=preset.strip('`"'), channel_axis=1, **options)


@pytest.mark.parametrize(("page", "name"), PUBLIC)
def test_a_public_name_is_in_the_reference_with_each_argument(page, name):
    reference, thing = text_of(f"docs/reference/{page}.md"), getattr(MODULES[page], name)
    assert f"`{name}`" in reference
    if inspect.ismodule(thing):
        return
    assert re.search(rf":: {MODULES[page].__name__}.{thing.__name__}$", reference, re.MULTILINE)
    if thing is not torch_ch.ConvergenceError:
        # The module's docstring describes what all the makers of damage take.
        described = thing.__doc__ + (damage.__doc__ if page == "damage" else "")
        for argument in inspect.signature(thing).parameters:
            assert re.search(rf"\b{argument}[:`]", described), argument


def test_each_flag_has_a_sentence_of_help():
    for subcommand in cli.commands.values():
        for option in subcommand.params:
            assert option.param_type_name == "argument" or option.help.endswith("."), option.name
