"""The stage that corrects, stitches and phase-retrieves projections."""
