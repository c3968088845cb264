"""The demo, benchmarks and test servers. Run them from the root, with `python -m`."""
