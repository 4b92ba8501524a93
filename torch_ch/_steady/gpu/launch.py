"""How the kernels are declared and launched: one lane for each cell of a stack of planes."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl

IS_INTERPRETED = triton.knobs.runtime.interpret
# A thread for each lane on a GPU. The interpreter's time goes with the number of programs.
BLOCK = 1 << 14 if IS_INTERPRETED else 256

Input = tl.const  # the compiler refuses a store through such a pointer
Output = tl.tensor


def kernel(function: Callable[..., None]) -> Any:
    """No size or address is compiled in, so a kernel is compiled once for each dtype."""
    names = [name for name in inspect.signature(function).parameters if name != "BLOCK"]
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


def launch(function: Any, lanes: int, *arguments: Any) -> None:
    """On torch's current device and stream."""
    block = min(BLOCK, triton.next_power_of_2(lanes)) if IS_INTERPRETED else BLOCK
    warps = BLOCK // (64 if torch.version.hip else 32)
    function[(-(-lanes // block),)](*arguments, lanes, BLOCK=block, num_warps=warps)


@triton.jit
def locate(height: tl.tensor, width: tl.tensor, lanes: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """Each lane's plane and its cell there, in 64 bits; its row and column; and whether it is
    within the stack."""
    lane = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    plane, cell = lane // (height * width), lane % (height * width)
    y, x = cell.to(tl.int32) // width, cell.to(tl.int32) % width
    return plane, cell, y, x, lane < lanes


@triton.jit
def window(
    y: tl.tensor,
    x: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    active: tl.tensor,
    FIRST: tl.constexpr,
    SIDE: tl.constexpr,
) -> tl.tuple:
    """For the square that starts FIRST cells from each active lane, row by row, whether a cell is
    inside the plane."""
    columns, inside = (), ()
    for dx in tl.static_range(FIRST, FIRST + SIDE):
        columns += ((x >= -dx) & (x < width - dx),)
    for dy in tl.static_range(FIRST, FIRST + SIDE):
        row = active & (y >= -dy) & (y < height - dy)
        for k in tl.static_range(SIDE):
            inside += (row & columns[k],)
    return inside


@triton.jit
def gather(
    own: tl.tensor, width: tl.tensor, inside: tl.tuple, FIRST: tl.constexpr, SIDE: tl.constexpr
) -> tl.tuple:
    """The values in a window around the address `own`, with zeros outside the plane. The compiler
    drops the loads of those that are not used."""
    values = ()
    for dy in tl.static_range(SIDE):
        row = own + width.to(tl.int64) * (FIRST + dy)
        for dx in tl.static_range(SIDE):
            values += (tl.load(row + (FIRST + dx), inside[dy * SIDE + dx], 0),)
    return values
