"""The linear steady state L(Lu + kappa u) = 0 on a pyramid: the parts of "steered" and "smooth".

csrc/cpu/steady/ is the compiled twin of this package.
"""
