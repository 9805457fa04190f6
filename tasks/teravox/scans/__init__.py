"""Raw scans as beamlines save them: what a scan holds, and how to read any part of it."""
