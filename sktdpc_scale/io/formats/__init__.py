"""Readers of typed files and Python objects."""
