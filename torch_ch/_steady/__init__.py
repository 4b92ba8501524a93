"""The linear steady state L(Lu + kappa u) = 0 by multigrid: "steered", "joint" and "smooth".

csrc/cpu/steady/ is the compiled twin of this package. It has no twin of lending.py or walled.py,
which finish what it leaves. gpu/ has the forward pass of "steered" and "joint" in Triton.
"""
