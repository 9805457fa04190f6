"""What a worker runs, and the Python library of Teravox."""
