"""Puts the libraries of build_native.py into the package."""

import os
import runpy
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

NATIVE = runpy.run_path(str(Path(__file__).with_name("build_native.py").resolve()))


class BuildLibraries(build_ext):
    def get_ext_filename(self, fullname: str) -> str:
        return os.path.join(*fullname.split(".")) + ".so"

    def run(self) -> None:
        NATIVE["build"](Path(self.build_lib, "torch_ch/_native"))
        if self.inplace:
            NATIVE["remove_others"](Path("torch_ch/_native"), NATIVE["libraries"]())
            self.copy_extensions_to_source()


class AnyPythonWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", NATIVE["TARGETS"].get(NATIVE["TARGET"]) or super().get_tag()[2]


setup(
    ext_modules=[
        Extension(f"torch_ch._native.lib_{name}", sources=[], optional=True)
        for name in NATIVE["libraries"]()
    ],
    cmdclass={"build_ext": BuildLibraries, "bdist_wheel": AnyPythonWheel},
)
