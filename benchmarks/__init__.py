"""Speed and memory beside a peer, in one run. `python -m benchmarks --help` says how."""
