"""Compiles the Triton kernels for a GPU that need not be here, and prints what each one takes.

    python tests/steady/triton_targets.py sm_80

It is a program of its own, as no process can have both Triton's compiler and its interpreter.
"""

import json
import re
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget

from torch_ch._steady.arguments import FillInputs, FillSettings, survey_of
from torch_ch._steady.gpu import fill, launch

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
# Triton would by default compile anew for a size of 1, and for multiples of 16.
SHAPES = [(1, 2, 3, 4), (1, 1, 1, 1), (16, 16, 32, 64), (3, 3, 1, 17)]


def compile_all(target):
    """Goes through the launches of real fills, and so through Triton's own choice of variants."""
    triton.runtime.driver.set_active(
        SimpleNamespace(
            get_current_device=lambda: 0,
            get_current_stream=lambda _: 0,
            get_current_target=lambda: target,
        )
    )
    variants, run = {}, triton.JITFunction.run

    def only_compile(function, *arguments, **options):
        compiled = run(function, *arguments, **options | {"warmup": True})
        variants[compiled.hash] = compiled

    triton.JITFunction.run = only_compile
    torch.version.hip = "7" if target.backend == "hip" else None
    for dtype in (torch.float32, torch.float64):
        for shape, method in zip(SHAPES, ["joint", "steered"] * 2, strict=True):
            inputs = FillInputs(torch.zeros(shape, dtype=dtype), None, None, None)
            settings = FillSettings(method, 2, (1.0, 1.0), None, "auto", True, "auto")
            fill.gpu_fill(inputs, settings, survey_of(inputs, 2))
    return variants.values()


def resources(compiled):
    if "amdgcn" in compiled.asm:
        text = compiled.asm["amdgcn"]
        names = r"\.vgpr_count: +(\d+)", r"\.private_segment_fixed_size: +(\d+)"
        has_barrier = "s_barrier" in text
    else:
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(compiled.asm["cubin"])
            file.flush()
            command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
            text = subprocess.check_output(command, text=True)
        names = r"REG:(\d+)", r"STACK:(\d+)"
        has_barrier = bool(re.search(r"\bbar(rier)?\.", compiled.asm["ptx"]))
    registers, spilled = (int(re.search(name, text)[1]) for name in names)
    return {
        "name": compiled.name,
        "registers": registers,
        "spilled_bytes": spilled,
        "lanes_cooperate": has_barrier or compiled.metadata.shared > 0,
        "threads": compiled.metadata.num_warps * compiled.metadata.target.warp_size,
        "code": compiled.asm["ttir"],
    }


if __name__ == "__main__":
    assert not launch.IS_INTERPRETED, "unset TRITON_INTERPRET"
    json.dump([resources(x) for x in compile_all(TARGETS[sys.argv[1]])], sys.stdout)
