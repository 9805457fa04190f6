"""Commands that read a result."""
