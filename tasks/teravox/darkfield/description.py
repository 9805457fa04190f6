"""What planning found out about a scan's files."""

from teravox.frozen import Frozen


class TiffSeries(Frozen):
    """Frames in order: all steps of the first view, then those of the next."""

    patterns: tuple[str, ...]
    pages: int
    """In each file."""


class SteppingScan(Frozen):
    """The sizes and files of a phase-stepping scan."""

    views: int
    steps: int
    rows: int
    columns: int
    pixel_bytes: int
    has_reference_per_view: bool
    poses_url: str
    """The HDF5 file, which holds the frames too, or else the table."""
    series: dict[str, TiffSeries] = {}
    """`steps` and `reference`, if they are TIFF files."""
    fingerprint: str

    @property
    def view_pixels(self) -> int:
        return self.steps * self.rows * self.columns
