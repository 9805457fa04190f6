"""What a finished job shows: the report, the viewer and its links."""
