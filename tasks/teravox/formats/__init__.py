"""One reader for each file format, shared by every field."""
