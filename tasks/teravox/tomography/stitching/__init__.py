"""Resampling and blending of tiles into whole projections."""
