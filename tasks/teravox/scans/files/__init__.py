"""Find out what a scan's files hold, and read any part of them in place, wherever they lie."""

from teravox.scans.files.describing import describe_scan
from teravox.scans.files.reader import TileReader

__all__ = ["TileReader", "describe_scan"]
