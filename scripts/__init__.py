"""Demo, benchmarks and test servers. Run them from the root, as in `python -m scripts.speed`."""
