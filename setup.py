"""Builds csrc/ into plain shared libraries, which need neither torch nor Python headers.

A library that fails to build is left out, and the package says so on first use.
TORCH_CH_BUILD_CUDA=0 skips CUDA; CXX, CXXFLAGS, NVCC, CUDA_HOME and TORCH_CUDA_ARCH_LIST choose
compilers and flags. TORCH_CH_TARGET names one of TARGETS, to cross-build its wheel with Zig.
"""

import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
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
CUDA_FLAGS = ["-std=c++17", "-O2", "-shared", "-Xcompiler=-fPIC,-fvisibility=hidden"]
CUDA_FLAGS += ["--expt-relaxed-constexpr"]
# Machine code for Ampere, and PTX that the driver compiles for any device from Turing on.
DEFAULT_ARCHITECTURES = ["-gencode=arch=compute_75,code=[sm_80,compute_75]"]
NAMED_ARCHITECTURES = {
    "Turing": "7.5+PTX",
    "Ampere": "8.0 8.6+PTX",
    "Ada": "8.9+PTX",
    "Hopper": "9.0+PTX",
    "Blackwell": "10.0 12.0+PTX",
}
# By Zig's name, the wheel's platform tag. Zig links the C++ runtime in.
TARGETS = {
    "x86_64-linux-gnu.2.28": "manylinux_2_28_x86_64",
    "aarch64-linux-gnu.2.28": "manylinux_2_28_aarch64",
    "aarch64-macos.13.0": "macosx_13_0_arm64",
    "x86_64-windows-gnu": "win_amd64",
}
TARGET = os.environ.get("TORCH_CH_TARGET")


def find_nvcc() -> str | None:
    homes = [os.environ.get(name) for name in ("CUDA_HOME", "CUDA_PATH")]
    folders = [*(str(Path(home, "bin")) for home in homes if home), os.environ.get("PATH", "")]
    return os.environ.get("NVCC") or shutil.which("nvcc", path=os.pathsep.join(folders))


def architectures() -> list[str]:
    """As torch reads TORCH_CUDA_ARCH_LIST, such as "8.6;9.0+PTX". The kernels need 7.5."""
    listed = os.environ.get("TORCH_CUDA_ARCH_LIST", "")
    for name, numbers in NAMED_ARCHITECTURES.items():
        listed = listed.replace(name, numbers)
    flags = []
    for major, minor, suffix, ptx in re.findall(r"(\d+)\.(\d)([af]?)(\+PTX)?", listed):
        if (int(major), int(minor)) >= (7, 5):
            number = major + minor + suffix
            codes = [f"sm_{number}", *[f"compute_{number}"] * bool(ptx)]
            flags.append(f"-gencode=arch=compute_{number},code=[{','.join(codes)}]")
    return flags or DEFAULT_ARCHITECTURES


def commands() -> dict[str, list[str]]:
    """The compiler's command line for each library, less the output."""
    compiler, machine = shlex.split(os.environ.get("CXX") or "c++"), platform.machine().lower()
    if TARGET:
        compiler = [sys.executable, "-m", "ziglang", "c++", "-target", TARGET, "-s", "-w"]
        machine = TARGET.partition("-")[0]
    sources = sorted(str(path) for path in Path("csrc/cpu").rglob("*.cpp"))
    cpu = [*compiler, *CPU_FLAGS, *shlex.split(os.environ.get("CXXFLAGS", "")), *sources]
    found = {"portable": cpu}
    if machine in ("x86_64", "amd64"):
        found |= {"avx2": cpu + AVX2, "avx512": cpu + AVX512 + ["-mevex512"] * bool(TARGET)}
    nvcc = find_nvcc()
    if nvcc and not TARGET and os.environ.get("TORCH_CH_BUILD_CUDA") != "0":
        found = {"cuda": [nvcc, *CUDA_FLAGS, *architectures(), "csrc/cuda/solve.cu"], **found}
    return {f"torch_ch._native.lib_{name}": command for name, command in found.items()}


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
            with tempfile.TemporaryDirectory() as folder:  # for what a linker leaves beside it
                built = Path(folder, "library.dll" if "windows" in (TARGET or "") else output.name)
                subprocess.run([*command, "-o", str(built)], check=True)
                shutil.move(built, output)
        except (OSError, subprocess.CalledProcessError) as error:
            if TARGET:
                raise
            print(f"warning: torch_ch is installed without {output.name}: {error}", file=sys.stderr)


class AnyPythonWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", TARGETS[TARGET] if TARGET else super().get_tag()[2]


if __name__ == "__main__":
    setup(
        ext_modules=[Extension(name, sources=[], optional=True) for name in commands()],
        cmdclass={"build_ext": BuildLibraries, "bdist_wheel": AnyPythonWheel},
    )
