"""Refines a fill so that each small patch is likely under a Gaussian, as in non-local Bayes
(Lebrun, Buades and Morel, 2013). That is fitted to its neighbours, the most similar patches nearby:

    E(u) = sum over patches p of w_p (u_p - mu_p)^T C_p^-1 (u_p - mu_p),

with the known pixels held still. csrc/cpu/textured/ is the compiled twin of this package.
"""
