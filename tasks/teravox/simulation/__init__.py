"""Simulated scans with known answers. Nothing here shares a kernel with the code that it tests."""
