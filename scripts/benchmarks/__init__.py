"""Measurements for the docs. Each is run with `python -m`."""
