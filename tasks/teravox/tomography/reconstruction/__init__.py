"""Filtered back-projection of parallel and cone beams."""
