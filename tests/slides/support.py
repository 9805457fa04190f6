"""Slides with known content, and jobs that convert them."""

import json
from pathlib import Path

import numpy as np
from PIL import Image

from teravox.slides.files import TileFolder


def ramps(width, height):
    """Red rises to the right and green downwards, so a misplaced tile shows; blue has waves."""
    y, x = np.ogrid[:height, :width]
    waves = 128 + 60 * np.sin(x / 23) * np.cos(y / 17)
    channels = np.broadcast_arrays(20 + 215 * x / width, 20 + 215 * y / height, waves)
    return np.dstack([channel.astype(np.uint8) for channel in channels])


def save_ramps(path, width=600, height=400):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(ramps(width, height)).save(path, compress_level=1)
    return path


def write_job(folder, files=("slides/*",), output="out", more=""):
    job = Path(folder, "job.toml")
    job.write_text(
        f'output = "{output}"\n[slides]\nfiles = {json.dumps(list(map(str, files)))}\n{more}\n'
    )
    return job


def tier_pixels(folder, tier=-1):
    tiles = TileFolder.open(str(folder))
    tier %= tiles.pyramid.finest + 1
    return np.asarray(tiles.read(tier, 0, 0, *tiles.pyramid.sizes_px[tier]))


def mean_error(found, expected):
    assert found.shape == expected.shape
    return np.abs(found.astype(np.int16) - expected).mean()


def names_in(folder, pattern):
    return {str(path.relative_to(folder)) for path in Path(folder).glob(pattern)}


def write_rounded_down(folder, pixels, tile_px=256):
    """As Zoomify's own converter lays a pyramid out. It shares no code with the product."""
    tiers = [Image.fromarray(pixels)]
    while max(tiers[0].size) > tile_px:
        tiers.insert(0, tiers[0].resize((tiers[0].width // 2, tiers[0].height // 2), Image.BOX))
    count = 0
    for number, tier in enumerate(tiers):
        for top in range(0, tier.height, tile_px):
            for left in range(0, tier.width, tile_px):
                path = (
                    folder
                    / f"TileGroup{count // 256}/{number}-{left // tile_px}-{top // tile_px}.jpg"
                )
                path.parent.mkdir(parents=True, exist_ok=True)
                box = left, top, min(left + tile_px, tier.width), min(top + tile_px, tier.height)
                tier.crop(box).save(path, quality=90)
                count += 1
    height, width = pixels.shape[:2]
    (folder / "ImageProperties.xml").write_text(
        f'<IMAGE_PROPERTIES WIDTH="{width}" HEIGHT="{height}" NUMTILES="{count}" NUMIMAGES="1" '
        f'VERSION="1.8" TILESIZE="{tile_px}" />'
    )
    return folder
