"""The web portal: catalogue, slide viewer and anchoring page."""
