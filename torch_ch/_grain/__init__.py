"""Adds to a fill the fine detail that the same fill would lose on a like place nearby:

    u += grain * sum over cells of w (r - blur(r)),    r = S - fill(S),

where S is the cell's donor, filled under the cell's own mask. It calls both the steady and the
textured solver, and so stands above them.
"""
