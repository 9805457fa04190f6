"""Descriptors, images, points and atlases by URL."""
