"""Finds the compiled libraries, and says what to do about one that cannot be used."""

import ctypes
import functools
import os
import threading
import warnings
from pathlib import Path

from . import sources

INSTRUCTION_SETS = ("portable", "avx2", "avx512")
_warned: set[str] = set()
_warned_lock = threading.Lock()


def open_library(path: Path) -> ctypes.CDLL:
    """Raises OSError, with the reason, if it cannot be used."""
    if not path.exists():
        raise OSError(f"{path.name} was not built, most likely for want of a compiler")
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        raise OSError(f"{path.name} is installed, but does not load here ({error})") from error
    return library


@functools.cache
def bundled_library(name: str) -> ctypes.CDLL:
    """Raises OSError too if it is older than the clone that it lies in."""
    library = open_library(Path(__file__).with_name(f"lib_{name}.so"))
    library.ch_sources.restype = ctypes.c_uint64
    if _is_in_clone() and library.ch_sources() != sources.digest(sources.SOURCES):
        raise OSError(f"{sources.SOURCES} has changed since lib_{name}.so was built")
    return library


def _is_in_clone() -> bool:
    return sources.SOURCES.with_name("build_native.py").exists()


@functools.cache
def runnable_instruction_sets() -> tuple[str, ...]:
    """The CPU builds that exist and that this processor runs, the fastest last."""
    level = bundled_library("portable").ch_instruction_level()
    names = INSTRUCTION_SETS[: level + 1]
    return tuple(name for name in names if Path(__file__).with_name(f"lib_{name}.so").exists())


def cpu_library() -> ctypes.CDLL:
    """The fastest build, or the one that TORCH_CH_ISA names."""
    runnable = runnable_instruction_sets()
    name = os.environ.get("TORCH_CH_ISA") or runnable[-1]
    if name not in runnable:
        raise ValueError(f"TORCH_CH_ISA is {name!r}, but this machine runs {', '.join(runnable)}")
    return bundled_library(name)


def report_missing(backend: str, kind: str, error: OSError) -> None:
    """A backend that was named raises, and "auto" warns once for each kind of kernel."""
    rebuild = f'run python "{sources.SOURCES.with_name("build_native.py")}"'
    remedy = (
        f"{rebuild if _is_in_clone() else 'reinstall torch_ch'} with "
        f"{'nvcc' if kind == 'cuda' else 'a C++17 compiler'} on the PATH"
    )
    if kind == "triton":
        is_named = backend == "triton"
        remedy = "use backend='auto'" if is_named else "check that Triton's own examples run"
    if backend != "auto":
        raise RuntimeError(f"backend={backend!r} is unavailable: {error}; {remedy}") from error
    with _warned_lock:
        first = kind not in _warned
        _warned.add(kind)
    if first:
        warnings.warn(
            f"torch_ch's {kind} backend is unavailable: {error}. "
            f"{'The torch backend' if kind == 'cpu' else 'The CPU kernel'} takes over, with the "
            f"same results but more slowly; {remedy}.",
            stacklevel=2,
        )
