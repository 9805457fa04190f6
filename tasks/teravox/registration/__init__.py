"""Atlases, and the transform that carries an atlas onto a sample."""
