"""The stage that fits the geometry, with its report and its checks."""
