"""Times fountain against its peers, in alternating runs. Run `python -m benchmarks --help`."""
