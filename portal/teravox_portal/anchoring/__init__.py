"""Serial sections: the anchoring page, and links between slides and volumes in atlas space."""
