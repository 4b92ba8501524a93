"""Fills the gaps in an elevation model but not its empty margin, and draws raster_gaps.png."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data

from torch_ch import damage, inpaint

ground = get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(np.float32)  # in metres
y, x = np.indices(ground.shape)
margin, stripes = x + y / 4 < 100, (y + x // 12) % 28 < 4
raster = np.where(margin | stripes, np.nan, ground)

missing = np.isnan(raster)
gaps = damage.narrow(missing, max_gap=8)
filled = inpaint(raster, gaps, ignore=missing, preset="smooth")

error = np.sqrt(np.mean((filled - ground)[gaps] ** 2))
figure, panels = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
pictures = {"With gaps": raster, f"Filled, with an RMS error of {error:.0f} m in the gaps": filled}
for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
    drawn = panel.imshow(picture, vmin=ground.min(), vmax=ground.max())
    panel.set(title=title, xticks=[], yticks=[])
figure.colorbar(drawn, ax=panels, label="Elevation, m")
plt.savefig("raster_gaps.png")
