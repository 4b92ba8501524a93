import os
import shutil
import subprocess
import sys
import tarfile
import zipfile

import pytest
from helpers import ROOT

WITHOUT_THE_LIBRARY = """
import warnings, torch, torch_ch
assert "site" in torch_ch.__file__, torch_ch.__file__
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for _ in range(2):
        result, info = torch_ch.inpaint(torch.tensor([[1.0, torch.nan, 1.0]]), return_info=True)
assert result.tolist() == [[1, 1, 1]] and info.backend == "torch"
assert len(caught) == 1 and "compiler" in str(caught[0].message), caught
"""


@pytest.mark.slow
def test_the_sdist_builds_a_working_wheel_even_without_compilers(tmp_path):
    ignored = shutil.ignore_patterns(".*", "*.so", "*.egg-info", "build", "dist", "runs", "results")
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=ignored)
    broken = os.environ | {"CXX": "no-such-compiler", "NVCC": "false"}
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", source], env=broken, check=True
    )
    with tarfile.open(*source.glob("dist/*.tar.gz")) as sdist:
        packed = {name.partition("/")[2] for name in sdist.getnames()}
    assert {str(path.relative_to(ROOT)) for path in ROOT.glob("csrc/**/*.*")} <= packed
    with zipfile.ZipFile(*source.glob("dist/*.whl")) as wheel:
        assert {"py.typed", "LICENSE", "report.html", "network.pt"} <= {
            os.path.basename(n) for n in wheel.namelist()
        }
        wheel.extractall(tmp_path / "site")
    subprocess.run([sys.executable, "-c", WITHOUT_THE_LIBRARY], cwd=tmp_path / "site", check=True)


@pytest.mark.parametrize(
    "arguments",
    ["--help", "inpaint --help", "reproduce --epochs 0", "inpaint setup.py -o x --mask-color rde"],
)
def test_help_and_mistakes_answer_without_torch(arguments):
    code = "import sys; sys.modules['torch'] = None; import _torch_ch_command as c; c.main()"
    run = subprocess.run(
        [sys.executable, "-c", code, *arguments.split()], cwd=ROOT, capture_output=True, text=True
    )
    assert "Usage:" in run.stdout + run.stderr and "Traceback" not in run.stderr
