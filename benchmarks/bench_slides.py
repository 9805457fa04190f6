"""Converting slides beside libvips, the memory of a whole-brain slide, and finding cells."""

import io
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import pyvips
import tifffile

from benchmarks.harness import Row, cpu_seconds, measured
from teravox.slides import phantom
from teravox.slides.planning import plan_slides
from teravox.slides.settings import CellsSettings, SlidesSettings
from teravox.stage import Draft, Stage

_QUALITY = 85
_APERIO = "Aperio Image Library v12\n|AppMag = 20|MPP = 2.0"
_DATA = Path(os.environ.get("TERAVOX_TEST_DATA", Path(__file__).parents[2] / "shared/data"))
_GOAL = 1 / 1.5
_TO_STRIPS = (  # in a process of its own, whose memory is not counted
    "import sys, pyvips; "
    "pyvips.Image.new_from_file(sys.argv[1]).tiffsave(sys.argv[2], compression='lzw')"
)


def _write_slide(path: Path, width_px: int, height_px: int) -> None:
    """Tiles of a simulated section, glass and all, over and over."""
    section, tiles = phantom.draw_section(0.5, seed=0), []
    for top in range(0, section.height - 256, 256):
        for left in range(0, section.width - 256, 256):
            buffer = io.BytesIO()
            section.crop((left, top, left + 256, top + 256)).save(buffer, "JPEG", quality=70)
            tiles.append(buffer.getvalue())
    count = -(-width_px // 256) * -(-height_px // 256)
    tifffile.imwrite(
        path,
        (tiles[number % len(tiles)] for number in range(count)),
        shape=(height_px, width_px, 3),
        dtype="uint8",
        tile=(256, 256),
        compression="jpeg",
        photometric="ycbcr",
        bigtiff=True,
        metadata=None,
        description=_APERIO if path.suffix == ".svs" else None,
    )


def _stages(slide: Path, cells: CellsSettings | None = None) -> list[Stage]:
    output = slide.parent / "out"
    shutil.rmtree(output, ignore_errors=True)
    draft = Draft(str(output), 2 * 10**9)
    plan_slides(draft, SlidesSettings(files=(str(slide),), quality=_QUALITY, cells=cells))
    return draft.stages


def _work(stage: Stage) -> None:
    for index in range(stage.begin()):
        stage.run(index)
    stage.finish()


def _peers(slide: Path, target: Path) -> Iterator[tuple[str, Callable[[], object]]]:
    """The library that is installed with Teravox lacks OpenSlide; the system's command has it."""
    if slide.suffix not in (".svs", ".ndpi"):
        image = pyvips.Image.new_from_file(str(slide), access="sequential")
        name = f"libvips {pyvips.version(0)}.{pyvips.version(1)} dzsave"
        yield name, lambda: image.dzsave(str(target), layout="zoomify", Q=_QUALITY)
    elif vips := shutil.which("vips"):
        options = ["--layout", "zoomify", "--suffix", f".jpg[Q={_QUALITY}]", "--vips-concurrency=1"]
        yield (
            "vips dzsave",
            lambda: subprocess.run(
                [vips, "dzsave", slide, target, *options], check=True, capture_output=True
            ),
        )


def _tile_names(folder: Path) -> set[Path]:
    return {path.relative_to(folder) for path in folder.glob("TileGroup*/*")}


def _beside_libvips(slide: Path, title: str) -> Iterator[Row]:
    target = slide.parent / "peer"
    for name, peer in _peers(slide, target):
        (convert,) = _stages(slide)
        ours = cpu_seconds(lambda stage=convert: _work(stage))
        theirs = cpu_seconds(peer)
        if _tile_names(target) != _tile_names(slide.parent / "out/public/slides" / slide.stem):
            raise AssertionError(f"{slide.name}: the tiles' names differ from libvips'")
        shutil.rmtree(target)
        yield Row(title, ours, peer_name=name, peer=theirs, goal=_GOAL, note="the same tile names")


def _memory(slide: Path, title: str) -> Row:
    (convert,) = _stages(slide)
    with measured() as usage:
        _work(convert)
    return Row(
        title,
        usage.peak_bytes / 1e6,
        "MB",
        note=f"{usage.cpu_seconds:.0f} CPU-s; the limit is 1,000 MB",
    )


def _cells(slide: Path, title: str) -> Row:
    convert, *measuring = _stages(slide, CellsSettings(diameter_um=(7, 30)))
    _work(convert)
    return Row(title, cpu_seconds(lambda: [_work(stage) for stage in measuring]))


def run(full: bool) -> Iterable[Row]:
    import teravox.slides.files.sources  # noqa: F401  (so that no measurement pays for imports)

    pyvips.concurrency_set(1)
    with tempfile.TemporaryDirectory() as scratch:
        tiled, svs, strips, jpeg = (Path(scratch, f"a.{s}") for s in ("tif", "svs", "tiff", "jpg"))
        height_px = 75_000 if full else 2048
        _write_slide(svs, 100_000, height_px)
        yield _memory(svs, f"Peak memory, Aperio 100,000 × {height_px:,}")
        height_px = 4096 if full else 1024
        _write_slide(tiled, 100_000, height_px)
        subprocess.run([sys.executable, "-c", _TO_STRIPS, tiled, strips], check=True)
        yield _memory(strips, f"Peak memory, TIFF in strips 100,000 × {height_px:,}")

        for path in (tiled, svs):
            _write_slide(path, 8_200, 6_000)
        pyvips.Image.new_from_file(str(tiled), access="sequential").jpegsave(str(jpeg))
        pyvips.Image.new_from_file(str(tiled), access="sequential").tiffsave(str(strips))
        kinds = {tiled: "tiled BigTIFF", svs: "Aperio", jpeg: "JPEG", strips: "uncompressed TIFF"}
        for path, kind in kinds.items():
            yield from _beside_libvips(path, f"Zoomify from {kind}, 8,200 × 6,000")
        for real in sorted(_DATA.glob("slides/*/*.svs")) + sorted(_DATA.glob("slides/*/*.ndpi")):
            copy = Path(shutil.copy(real, scratch))
            yield from _beside_libvips(copy, f"Zoomify from {real.parent.name}")
        _write_slide(svs, 4096, 4096)
        yield _cells(svs, "Granulometry and density, 4,096² at the tier that is read")
