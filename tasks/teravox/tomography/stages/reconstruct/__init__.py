"""The stage that turns stitched projections into slices."""
