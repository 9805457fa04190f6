"""Dark-field scans, work arrays and published formats, by URL."""
