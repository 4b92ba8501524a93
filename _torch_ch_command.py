"""The torch-ch command. It stands outside the package, whose import loads torch: --help and a
mistake in the arguments should not wait seconds for that."""

import importlib.util
import sys
from typing import Any


def main() -> None:
    spec = importlib.util.find_spec("torch_ch")
    assert spec and spec.loader
    package, run_its_code = importlib.util.module_from_spec(spec), spec.loader.exec_module

    def on_first_use(name: str) -> Any:
        if name.startswith("_"):  # a private module, which the import system finds by itself
            raise AttributeError(name)
        del vars(package)["__getattr__"]
        run_its_code(package)
        return getattr(package, name)

    vars(package)["__getattr__"] = on_first_use
    sys.modules.setdefault("torch_ch", package)
    from torch_ch._cli.main import main

    main()
