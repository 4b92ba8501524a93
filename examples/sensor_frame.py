"""Finds and fills a sensor's hot pixels and dead lines with no mask, and draws sensor_frame.png."""

import matplotlib.pyplot as plt
import numpy as np

from torch_ch import damage, inpaint

# A 16-bit frame of a few stars, with the noise of counting photons.
random = np.random.default_rng(0)
y, x = np.mgrid[:128, :128]
stars = random.uniform((0, 0, 200), (128, 128, 1200), (12, 3))
light = 400 + sum(peak * np.exp(-((y - a) ** 2 + (x - b) ** 2) / 18) for a, b, peak in stars)
frame = random.poisson(light).astype(np.uint16)
frame[random.random(frame.shape) < 0.003] = 65_535
frame[:, 40] = frame[90] = 0

defects = damage.detect(frame, ["pixels", "lines"])
restored = inpaint(frame, defects)

_, panels = plt.subplots(1, 3, figsize=(12, 4.3), layout="constrained")
pictures = {"Frame": frame, "Defects found": np.where(defects, 1500, 0), "Restored": restored}
for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
    panel.imshow(picture, cmap="gray", vmin=0, vmax=1500)
    panel.set(title=title, xticks=[], yticks=[])
plt.savefig("sensor_frame.png")
