"""Removes scratches from a colour photograph, and draws photograph.png."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data

from torch_ch import damage, inpaint

photograph = plt.imread(get_sample_data("grace_hopper.jpg"))[60:460, 60:460]  # uint8, H x W x 3
mask = damage.scratches(photograph.shape[:2], count=12, width=(2, 7), seed=0).numpy()
scratched = np.where(mask[..., None], np.uint8(255), photograph)

restored = inpaint(scratched, mask, channel_axis=-1)

_, panels = plt.subplots(1, 3, figsize=(12, 4.3), layout="constrained")
pictures = {"Original": photograph, "Scratched": scratched, "Restored": restored}
for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
    panel.imshow(picture)
    panel.set(title=title, xticks=[], yticks=[])
plt.savefig("photograph.png")
