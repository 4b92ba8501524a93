"""Compiles csrc/ into plain shared libraries, which need neither torch nor Python headers.

setup.py calls it. In a clone, `python build_native.py` brings the libraries up to date. Objects are
kept in build/native/ under a digest of all that went into them, so none is compiled twice. Each
instruction set has a library of its own, so that the linker cannot leak a wide instruction.
docs/install.md lists the variables that choose compilers and flags.
"""

import functools
import hashlib
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent
CPU_FLAGS = ["-std=c++17", "-O2", "-ftree-vectorize", "-fPIC", "-pthread", "-fvisibility=hidden"]
CPU_FLAGS += ["-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math", "-Wall", "-Wextra"]
# These passes take GCC a fifth of its time, and gain nothing on code that is vectorised by hand.
GCC_FLAGS = ["-fno-schedule-insns2", "-fno-thread-jumps", "-fno-tree-vrp", "-fno-gcse"]
GCC_FLAGS += ["-fno-ipa-cp", "-fno-ipa-icf"]
AVX2 = ["-mavx2", "-mfma"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"]
AVX512 += ["-mprefer-vector-width=256"]  # for the compiler's own loops, whose rows are short
CUDA_FLAGS = ["-std=c++17", "-O2", "-Xcompiler=-fPIC,-fvisibility=hidden"]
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


def words(text: str, *, windows: bool = os.name == "nt") -> list[str]:
    """Splits a command line. A backslash in a Windows path escapes nothing."""
    if shutil.which(text):  # one program, perhaps with spaces in its path
        return [text]
    return shlex.split(text.replace("\\", "\\\\") if windows else text)


@functools.cache
def answer(*command: str) -> str:
    """What a compiler says of itself, or nothing if it cannot be run."""
    try:
        return subprocess.run(command, capture_output=True, text=True, errors="replace").stdout
    except OSError:
        return ""


class Library(NamedTuple):
    compiler: list[str]
    flags: list[str]
    sources: list[Path]
    link_flags: list[str]


def libraries() -> dict[str, Library]:
    compiler = words(os.environ.get("CXX") or "c++")
    if TARGET:
        compiler = [sys.executable, "-m", "ziglang", "c++", "-target", TARGET, "-s", "-w"]
    machine = TARGET or answer(*compiler, "-dumpmachine")
    is_gcc = "Free Software Foundation" in answer(*compiler, "--version")
    is_mingw = not TARGET and ("mingw" in machine or "windows-gnu" in machine)
    flags, builds = list(CPU_FLAGS), {"portable": list[str]()}
    if machine.startswith(("x86_64", "amd64")):
        flags += GCC_FLAGS * is_gcc
        # GCC's bug 54412: on Windows it spills wide vectors to a stack that it has not aligned.
        wide = ["-Wa,-muse-unaligned-vector-move"] * (is_gcc and is_mingw)
        builds |= {"avx2": AVX2 + wide, "avx512": AVX512 + wide + ["-mevex512"] * bool(TARGET)}
    flags += words(os.environ.get("CXXFLAGS", ""))
    link_flags = ["-static"] * is_mingw  # Python does not search the PATH for MinGW's runtime
    sources = sorted(ROOT.glob("csrc/cpu/**/*.cpp"))
    found = {
        name: Library(compiler, flags + own, sources, link_flags) for name, own in builds.items()
    }
    nvcc = find_nvcc()
    if nvcc and not TARGET and os.environ.get("TORCH_CH_BUILD_CUDA") != "0":
        flags = CUDA_FLAGS + architectures()
        found = {"cuda": Library([nvcc], flags, [ROOT / "csrc/cuda/solve.cu"], []), **found}
    return found


def included_by(source: Path) -> set[Path]:
    """The file itself, and all of ours that it includes."""
    found, waiting = set(), [source.resolve()]
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            names = re.findall(r'^#include "(.+)"', path.read_text("utf-8"), re.MULTILINE)
            waiting += [(path.parent / name).resolve() for name in names]
    return found


def made(name: str, library: Library, source: Path, more: list[str], suffix: str) -> Path:
    """Runs the compiler on one source, unless its output is kept already."""
    relative = source.relative_to(ROOT)
    command = [*library.compiler, *library.flags, relative.as_posix(), *more]
    hashed = hashlib.sha256(repr((command, answer(*library.compiler, "--version"))).encode())
    for path in sorted(included_by(source)):
        hashed.update(path.read_bytes())
    folder = ROOT / "build/native" / (TARGET or "host") / name / relative.with_suffix("")
    output = folder / f"{hashed.hexdigest()[:16]}{suffix}"
    if not output.exists():
        started = time.monotonic()
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:  # a linker may leave more files
            partial = Path(scratch, f"output{suffix}")
            subprocess.run([*command, "-o", str(partial)], check=True, cwd=ROOT)
            for outdated in folder.glob(f"*{suffix}"):
                outdated.unlink()
            partial.replace(output)
        seconds = time.monotonic() - started
        print(f"Compiled {relative.as_posix()} for {name} in {seconds:.0f} s", flush=True)
    return output


def remove_others(folder: Path, wanted: Iterable[str]) -> None:
    """An earlier build's library would be shipped and loaded, although it is turned off now."""
    for path in set(folder.glob("lib_*.so")) - {folder / f"lib_{name}.so" for name in wanted}:
        path.unlink()


def build(folder: Path) -> bool:
    """Puts lib_*.so there. One that fails is left out, and the package says so on first use."""
    wanted, complete = libraries(), True
    digest = runpy.run_path(str(ROOT / "torch_ch/_native/sources.py"))["digest"](ROOT / "csrc")
    jobs = [(name, source) for name, library in wanted.items() for source in library.sources]
    # The largest go first, so that no core is left to finish alone.
    jobs.sort(
        key=lambda job: (job[0] != "cuda", -sum(x.stat().st_size for x in included_by(job[1])))
    )
    folder.mkdir(parents=True, exist_ok=True)
    remove_others(folder, wanted)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        objects = {
            job: pool.submit(made, job[0], wanted[job[0]], job[1], ["-c"], ".o") for job in jobs
        }
        for name, library in wanted.items():
            output = folder / f"lib_{name}.so"
            output.unlink(missing_ok=True)  # a running program keeps the old file
            try:
                own = [objects[name, source].result() for source in library.sources]
                link = [x.relative_to(ROOT).as_posix() for x in own]
                link += ["-shared", f"-DCH_SOURCES={digest}ull", *library.link_flags]
                suffix = ".dll" if "windows" in (TARGET or "") else ".so"
                shutil.copy(made(name, library, ROOT / "csrc/library.cpp", link, suffix), output)
            except (OSError, subprocess.CalledProcessError) as error:
                if TARGET:
                    raise
                print(f"warning: torch_ch is left without {output.name}: {error}", file=sys.stderr)
                complete = False
    return complete


if __name__ == "__main__":
    sys.exit(not build(ROOT / "torch_ch/_native"))
