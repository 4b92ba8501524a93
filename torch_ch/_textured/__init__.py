"""Refines a fill so that each small patch is likely under the Gaussian of its look-alikes:

    E(u) = sum over patches p of w_p (u_p - mu_p)^T C_p^-1 (u_p - mu_p),

with the known pixels held still. csrc/cpu/textured/ is the compiled twin of this package.
"""
