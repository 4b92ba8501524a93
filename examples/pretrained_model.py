"""Puts the layer in front of an ImageNet model, and draws pretrained_model.png.

It needs `pip install timm scikit-image`, and downloads 47 MB of weights the first time. With
--untrained it downloads nothing, and the model's answers mean nothing.
"""

import sys

import matplotlib.pyplot as plt
import skimage.data
import timm
import torch
from torch import nn
from torchvision.transforms import v2

from torch_ch import CHInpaint, damage

network = timm.create_model("resnet18.a1_in1k", pretrained="--untrained" not in sys.argv).eval()
normalise = v2.Normalize(network.pretrained_cfg["mean"], network.pretrained_cfg["std"])
prepare = v2.Compose([v2.ToImage(), v2.Resize(224), v2.CenterCrop(224)])
photograph = prepare(skimage.data.chelsea())[None] / 255
mask = damage.random_pixels((224, 224), 0.5, seed=0)
damaged = photograph.masked_fill(mask, 0.5)

layer = CHInpaint(mask)
alone = nn.Sequential(normalise, network)
behind_the_layer = nn.Sequential(layer, normalise, network)

_, panels = plt.subplots(1, 3, figsize=(12, 4.6), layout="constrained")
names = timm.data.ImageNetInfo()
with torch.inference_mode():
    cases = {
        "Original": (photograph, alone(photograph)),
        "Half the pixels lost": (damaged, alone(damaged)),
        "Behind the layer": (layer(damaged), behind_the_layer(damaged)),
    }
for panel, (title, (picture, scores)) in zip(panels, cases.items(), strict=True):
    chance, index = scores[0].softmax(0).max(0)
    answer = names.index_to_description(int(index)).split(",")[0]
    panel.imshow(picture[0].permute(1, 2, 0))
    panel.set(title=f"{title}\n{answer}, {chance:.0%}", xticks=[], yticks=[])
plt.savefig("pretrained_model.png")
