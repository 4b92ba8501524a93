"""Lets a mixture separate under the Cahn-Hilliard equation, and draws spinodal_decomposition.png.

The two phases are -1 and 1. Their regions grow as time passes, and the free energy falls.
"""

import matplotlib.pyplot as plt
import torch

from torch_ch import evolve, free_energy

torch.manual_seed(0)
phi, epsilon, dt, time = 0.1 * torch.randn(128, 128, dtype=torch.float64), 1.0, 0.5, 0.0

_, panels = plt.subplots(1, 4, figsize=(13, 3.6), layout="constrained")
for panel, steps in zip(panels, (10, 90, 400, 1500), strict=True):
    phi, time = evolve(phi, epsilon=epsilon, dt=dt, steps=steps), time + dt * steps
    energy = float(free_energy(phi, epsilon=epsilon))
    panel.imshow(phi, cmap="RdBu", vmin=-1, vmax=1)
    panel.set(title=f"t = {time:g}, free energy {energy:,.0f}", xticks=[], yticks=[])
plt.savefig("spinodal_decomposition.png")
