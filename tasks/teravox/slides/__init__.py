"""Whole slides: tile pyramids, and the sizes and density of their cells."""
