"""Measures of what every right scan has, and the checks that hold a scan to them."""
