"""Automatic anchoring of a whole series: see `search.anchor_series`."""
