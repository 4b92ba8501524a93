"""build_native.py, on a stand-in for the compiler, and the checks on what it built."""

import ctypes
import re
import runpy
import shutil
import sys

import pytest
import torch
from helpers import ROOT

from torch_ch import inpaint
from torch_ch._native import library, sources
from torch_ch._native.calls import structure_for
from torch_ch._native.images import ChImages, ChStrides
from torch_ch._steady.native_fill import ChFill
from torch_ch._steady.passes import PerPass, Relaxation, Steered
from torch_ch._steady.pyramid import DirichletRule
from torch_ch._steady.smooth import Smooth
from torch_ch._steady.steering import Steering
from torch_ch._stepping.abi import ChProblem
from torch_ch._stepping.cuda_backend import _ChWorkspace
from torch_ch._stepping.fused import ChRestore

COMPILER = """#!/bin/sh
case "$1" in
  -dumpmachine) echo "${MACHINE:-x86_64-linux-gnu}";;
  --version) echo "Free Software Foundation";;
  *) echo "$*" >> "$0.log"; for last; do :; done; echo > "$last";;
esac
"""


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """A copy of the sources, and a compiler that only logs its calls."""
    if sys.platform == "win32":
        pytest.skip("the stand-in for the compiler is a shell script")
    shutil.copytree(ROOT / "csrc", tmp_path / "csrc")
    (tmp_path / "torch_ch/_native").mkdir(parents=True)
    for name in ("build_native.py", "torch_ch/_native/sources.py"):
        shutil.copy(ROOT / name, tmp_path / name)
    (tmp_path / "my compiler").write_text(COMPILER)
    (tmp_path / "my compiler").chmod(0o755)
    monkeypatch.setenv("CXX", str(tmp_path / "my compiler"))
    monkeypatch.setenv("TORCH_CH_BUILD_CUDA", "0")
    return tmp_path


def script(root):
    return runpy.run_path(str(root / "build_native.py"))


def compiled(clone):
    """The names of the sources that a build compiles."""
    log = clone / "my compiler.log"
    log.write_text("")
    assert script(clone)["build"](clone / "out") and len(list(clone.glob("out/lib_*.so"))) == 3
    return sorted(re.findall(r"(\w+)\.cpp", log.read_text()))


@pytest.mark.parametrize(
    ("changed", "again"),
    [
        ("cpu/steady/api.h", ["fill"]),
        ("cpu/textured/search.h", ["texture"]),
        ("stepping/line.h", ["stepping"]),
        ("cpu/team.h", ["fill", "match", "stepping", "texture"]),
        ("cuda/phases.h", []),
    ],
)
def test_only_what_changed_is_compiled_again(clone, changed, again):
    assert compiled(clone) == sorted(3 * ["fill", "library", "match", "stepping", "texture"])
    assert compiled(clone) == []
    with (clone / "csrc" / changed).open("a") as file:
        file.write("// changed\n")
    assert compiled(clone) == sorted(3 * [*again, "library"])


def test_a_library_that_is_turned_off_does_not_stay_from_an_earlier_build(clone):
    (clone / "out").mkdir()
    (clone / "out/lib_cuda.so").touch()
    compiled(clone)
    assert not (clone / "out/lib_cuda.so").exists()


def test_mingw_gets_a_static_runtime_and_unaligned_spills(clone, monkeypatch):
    monkeypatch.setenv("MACHINE", "x86_64-w64-mingw32")
    builds = script(clone)["libraries"]()
    assert all("-static" in build.link_flags for build in builds.values())
    unaligned = [name for name, x in builds.items() if "-Wa,-muse-unaligned-vector-move" in x.flags]
    assert unaligned == ["avx2", "avx512"]


def test_windows_paths_keep_their_backslashes():
    found = script(ROOT)["words"](r'"C:\Program Files\g++.exe" -IC:\new\include', windows=True)
    assert found == [r"C:\Program Files\g++.exe", r"-IC:\new\include"]


def test_nvcc_is_found_through_cuda_home_and_told_the_architectures(tmp_path, monkeypatch):
    nvcc = tmp_path / "bin/nvcc"
    nvcc.parent.mkdir()
    nvcc.touch(0o755)
    for name in ("NVCC", "TORCH_CH_BUILD_CUDA"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", "6.1;8.6 Hopper")
    cuda = script(ROOT)["libraries"]()["cuda"]
    assert cuda.compiler == [str(nvcc)]
    assert [flag for flag in cuda.flags if "gencode" in flag] == [
        "-gencode=arch=compute_86,code=[sm_86]",
        "-gencode=arch=compute_90,code=[sm_90,compute_90]",
    ]


def test_a_library_that_does_not_load_says_why(tmp_path):
    (tmp_path / "lib.so").write_bytes(bytes(200))
    with pytest.raises(OSError, match=r"does not load here \(.+\)"):
        library.open_library(tmp_path / "lib.so")


def test_a_library_older_than_its_sources_is_never_used(clone, monkeypatch):
    def forget():
        library.bundled_library.cache_clear()
        library.runnable_instruction_sets.cache_clear()

    monkeypatch.setattr(sources, "SOURCES", clone / "csrc")
    monkeypatch.setattr(library, "_warned", set())
    image = torch.tensor([[1.0, torch.nan, 1.0]])
    forget()
    assert inpaint(image, return_info=True)[1].backend == "native"
    with (clone / "csrc/cpu/steady/brick.h").open("a") as file:
        file.write("// changed\n")
    forget()
    with pytest.warns(UserWarning, match=r'has changed since.*python ".*build_native.py"'):
        assert inpaint(image, return_info=True)[1].backend == "torch"
    with pytest.raises(RuntimeError, match="has changed since"):
        inpaint(image, backend="native")


def declared_in_c(name):
    """A structure's fields as (name, type), where another structure is only named."""
    headers = "".join(path.read_text() for path in ROOT.glob("csrc/**/api.h"))
    body = re.search(rf"struct {name} {{(.*?)}};", re.sub("//.*", "", headers), re.DOTALL)[1]
    scalars = {"int32_t": ctypes.c_int32, "int64_t": ctypes.c_int64, "double": ctypes.c_double}
    for kind, names in re.findall(r"(?:const )?([\w*]+) ([^;]+);", body):
        for field in re.split(r",\s*", names):
            own = ctypes.c_void_p if "*" in kind else scalars.get(kind, kind)
            for length in re.findall(r"\[(\d+)]", field)[::-1]:
                own *= int(length)
            yield field.partition("[")[0], own


CONSTANTS = map(structure_for, (Relaxation, PerPass, Steering, Steered, Smooth, DirichletRule))


@pytest.mark.parametrize(
    "structure", [ChImages, ChStrides, ChProblem, ChRestore, _ChWorkspace, ChFill, *CONSTANTS]
)
def test_python_and_c_declare_the_same_fields(structure):
    def plain(kind):
        if issubclass(kind, ctypes.Structure):
            return kind.__name__
        return ctypes.c_void_p if issubclass(kind, ctypes._Pointer) else kind

    fields = [(name, plain(kind)) for name, kind in structure._fields_]
    assert fields == list(declared_in_c(structure.__name__.lstrip("_")))
