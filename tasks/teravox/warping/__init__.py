"""Transforms from fixed to moving millimetres, and volumes resampled through them."""
