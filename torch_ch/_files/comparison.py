"""The before-and-after picture."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from .masks import without_data
from .page import Page

_PANEL_SIDE = (256, 1400)  # panels are scaled into this range
_DAMAGE_COLOUR = (0, 200, 255)


def before_and_after(before: Page, after: Page) -> Image.Image:
    """What was filled is shown in cyan."""
    damaged = after.filled
    assert damaged is not None
    low, high = 0.0, float(after.white)
    if after.colour.dtype != np.uint8 and not (after.cmyk or after.lab):
        data = after.colour[~without_data(after)]
        low, high = (float(data.min()), float(data.max())) if data.size else (low, high)
    panels = [_displayed(page, low, high) for page in (before, after)]
    panels[0].paste(_DAMAGE_COLOUR, mask=Image.fromarray(damaged))
    longest = max(damaged.shape)
    scale = min(max(1, _PANEL_SIDE[0] // longest), _PANEL_SIDE[1] / longest)
    width, height = (max(1, round(side * scale)) for side in panels[0].size)
    resampling = Image.Resampling.NEAREST if scale >= 1 else Image.Resampling.LANCZOS
    margin, column = max(12, width // 40), max(width, 80)
    sheet = Image.new("RGB", (2 * column + 3 * margin, height + 4 * margin), "white")
    font = ImageFont.load_default(1.5 * margin)
    for k, (title, panel) in enumerate(zip(("Before", "After"), panels, strict=True)):
        left = margin + k * (column + margin)
        ImageDraw.Draw(sheet).text((left, 0.7 * margin), title, "black", font)
        sheet.paste(panel.resize((width, height), resampling), (left, 3 * margin))
    return sheet


def _displayed(page: Page, low: float, high: float) -> Image.Image:
    values = np.nan_to_num(page.colour.astype(np.float64), nan=low).clip(low, high)
    shares = page.shares() if page.cmyk or page.lab else (values - low) / ((high - low) or 1)
    shares = shares[..., :3] if shares.shape[2] >= 3 else shares[..., :1]
    if page.alpha is not None:
        shares = 1 + (shares - 1) * (page.alpha[..., None] / np.float32(page.white))
    pixels = np.rint(255 * shares).astype(np.uint8)
    return Image.fromarray(np.broadcast_to(pixels, (*pixels.shape[:2], 3)).copy())
