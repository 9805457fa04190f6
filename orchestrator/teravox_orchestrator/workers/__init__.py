"""The processes that work a queue."""
