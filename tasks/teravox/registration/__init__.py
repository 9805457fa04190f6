"""Registration: finding the transform from an atlas to a sample, and measuring it."""
