"""The forward pass of "steered" and "joint" on flat images, as Triton kernels.

Read fill.py first, then multigrid.py, which launches the kernels of the other files. Each of those
is the twin of the tensor code that its first lines name. None has run on a GPU.

Triton's interpreter cannot see a race, so there is none to see: a launch reads only arrays that it
does not write, a lane writes only its own cell, and lanes never combine their values.

Arrays are contiguous stacks of planes. A *system* is the planes that share one mask and one
operator: a joint picture's channels, or else a single plane. `group` counts its planes.
"""
