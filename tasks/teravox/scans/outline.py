"""The description of a scan from the job file alone, for planning with no data."""

from teravox.scans.description import Angles, FlatSet, FrameRun, Frames, Tile
from teravox.scans.settings import OutlineSettings


def outlined_tiles(outline: OutlineSettings) -> tuple[Tile, ...]:
    def frames(count: int) -> Frames:
        return Frames(runs=(FrameRun(format="outline", file="", stop=count),))

    step_deg = outline.rotation_deg / outline.frames
    angles = Angles(
        source=(0, step_deg),
        picked=((0, outline.frames),),
        covered_deg=min(360, outline.rotation_deg),
        step_deg=step_deg,
    )
    flats = tuple(FlatSet(frames=frames(outline.flats), at_frame=at) for at in (0, outline.frames))
    return tuple(
        Tile(
            name=f"z{height}_x{annulus}",
            columns=outline.frame_size_px[0],
            rows=outline.frame_size_px[1],
            dtype="uint16",
            projections=frames(outline.frames),
            angles=angles,
            flats=flats,
            darks=frames(outline.flats),
            axis_offset_mm=offset_mm,
            height_mm=height * (outline.height_step_mm or 0),
        )
        for height in range(outline.heights)
        for annulus, offset_mm in enumerate(outline.axis_offsets_mm)
    )
