"""The order of imports that CONTRIBUTING.md describes."""

import ast
import importlib.util
import re

from helpers import ROOT

# From the bottom up. A part may import those on lower floors, and none beside it.
FLOORS = [
    ["_core"],
    ["_call", "_native", "_files", "_mlp", "_unet"],
    ["_state_dicts"],
    ["_stepping", "_steady", "_textured"],
    ["_grain"],
    ["_presets"],
    ["_inpaint", "_evolve", "_gaps"],
    ["_detect", "_learned"],
    ["_module"],
    ["_transform"],
    ["damage"],
    ["training", "__init__"],
    ["_experiments"],
    ["_cli"],
    ["__main__"],
]
FLOOR = {part: height for height, parts in enumerate(FLOORS) for part in parts}
SOLVERS = ("stepping", "steady", "textured", "grain")


def parts_imported_by(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        yield from (name.split(".")[1] for name in names if name.startswith("torch_ch."))


def test_imports_run_downwards_and_no_solver_imports_another():
    found = {
        (path.relative_to(ROOT / "torch_ch").with_suffix("").parts[0], imported)
        for path in ROOT.glob("torch_ch/**/*.py")
        for imported in parts_imported_by(path)
    }
    assert {("_presets", "_steady"), ("_stepping", "_native"), ("_cli", "_experiments")} <= found
    assert {(a, b) for a, b in found if a != b and FLOOR[a] <= FLOOR[b]} == set()


def room(path):
    """The solver that a file of csrc/ belongs to, or "" if they share it."""
    folders = [x for x in path.resolve().relative_to(ROOT.resolve()).parts[1:-1] if x != "cpu"]
    return "".join(folders[:1]).replace("cuda", "stepping")


def test_each_compiled_solver_has_a_namespace_of_its_own():
    found = {
        (room(path), name)
        for path in ROOT.glob("csrc/**/*.*")
        for name in re.findall(r"^namespace (ch\b.*) {", path.read_text("utf-8"), re.MULTILINE)
    }
    assert found == {("", "ch")} | {(solver, f"ch::{solver}") for solver in SOLVERS}


def test_no_compiled_solver_includes_another_and_shared_code_includes_none():
    found = {
        (room(path), room(path.parent / name))
        for path in ROOT.glob("csrc/**/*.*")
        for name in re.findall(r'#include "(.+)"', path.read_text("utf-8"))
    }
    assert {(a, b) for a, b in found if a != b} == {(solver, "") for solver in SOLVERS}
