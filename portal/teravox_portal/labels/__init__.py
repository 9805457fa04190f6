"""Labels on slides, the hierarchy of their terms, and search."""
