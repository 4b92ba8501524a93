"""Every choice by name. The command reads them too, so this file must not import torch."""

from typing import Literal

Preset = Literal["auto", "steered", "joint", "textured", "smooth", "multiscale", "paper"]
Scheme = Literal["red_black", "sequential", "unsplit"]
Backend = Literal["auto", "native", "triton", "torch"]
Tone = Literal["auto", "binary", "grey", "gray", "labels", "log"]
Kind = Literal["pixels", "lines", "hair", "dust"]  # in the order in which they are looked for
Polarity = Literal["light", "dark", "both"]
