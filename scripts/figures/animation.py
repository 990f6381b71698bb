"""Frames to a GIF."""

from pathlib import Path

import numpy as np
from PIL import Image

from ...tracks.writing import replacing

_SCALE = 0.75
_COLOURS = 96
_PALETTE_FRAMES = 6


def shrunk(frame: np.ndarray) -> Image.Image:
    height, width, _ = frame.shape
    return Image.fromarray(frame).resize((round(_SCALE * width), round(_SCALE * height)), Image.Resampling.LANCZOS)


def write_gif(path: Path, frames: list[Image.Image], seconds: float) -> None:
    """One palette for all frames keeps colours steady and the file small."""
    sample = np.vstack([np.asarray(frame) for frame in frames[:: -max(len(frames) // _PALETTE_FRAMES, 1)]])
    palette = Image.fromarray(sample).quantize(_COLOURS, Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    with replacing(path) as draft:
        first.save(draft, "GIF", save_all=True, append_images=rest, duration=round(1000 * seconds), loop=0)
