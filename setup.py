"""Builds csrc/ into plain shared libraries, which need neither torch nor Python headers.

A library that fails to build is left out, and the package says so on first use.
TORCH_CH_BUILD_CUDA=0 skips CUDA; CXX, CXXFLAGS and NVCC choose compilers and extra flags.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

CPU_FLAGS = [
    "-std=c++17",
    "-O2",
    "-ftree-vectorize",
    "-fPIC",
    "-shared",
    "-pthread",
    "-fvisibility=hidden",
]
CPU_FLAGS += ["-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math", "-Wall", "-Wextra"]
AVX2 = ["-mavx2", "-mfma"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"]
AVX512 += ["-mprefer-vector-width=256"]  # for the compiler's own loops, whose rows are short
# Machine code for Ampere, and PTX that the driver compiles for any device from Turing on.
CUDA_FLAGS = ["-std=c++17", "-O2", "-shared", "-Xcompiler=-fPIC,-fvisibility=hidden"]
CUDA_FLAGS += ["-gencode=arch=compute_75,code=[sm_80,compute_75]", "--expt-relaxed-constexpr"]


def commands() -> dict[str, list[str]]:
    """The compiler's command line for each library, less the output."""
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    sources = sorted(str(path) for path in Path("csrc/cpu").glob("*.cpp"))
    cpu = [*compiler, *CPU_FLAGS, *shlex.split(os.environ.get("CXXFLAGS", "")), *sources]
    found = {"portable": cpu}
    if platform.machine().lower() in ("x86_64", "amd64"):
        found |= {"avx2": cpu + AVX2, "avx512": cpu + AVX512}
    nvcc = os.environ.get("NVCC") or shutil.which("nvcc")
    if nvcc and os.environ.get("TORCH_CH_BUILD_CUDA") != "0":
        found = {"cuda": [nvcc, *CUDA_FLAGS, "csrc/cuda/solve.cu"], **found}
    return {f"torch_ch._solver.lib_{name}": command for name, command in found.items()}


class BuildLibraries(build_ext):
    def get_ext_filename(self, fullname: str) -> str:
        return os.path.join(*fullname.split(".")) + ".so"

    def run(self) -> None:
        inplace, self.inplace = self.inplace, False
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(self.build_library, *zip(*commands().items(), strict=True)))
        self.inplace = inplace
        if inplace:
            self.copy_extensions_to_source()

    def build_library(self, name: str, command: list[str]) -> None:
        output = Path(self.get_ext_fullpath(name))
        output.parent.mkdir(parents=True, exist_ok=True)
        output.unlink(missing_ok=True)
        try:
            subprocess.run([*command, "-o", str(output)], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            print(f"warning: torch_ch is installed without {output.name}: {error}", file=sys.stderr)


class AnyPythonWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


setup(
    ext_modules=[Extension(name, sources=[], optional=True) for name in commands()],
    cmdclass={"build_ext": BuildLibraries, "bdist_wheel": AnyPythonWheel},
)
