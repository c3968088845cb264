"""The stages of a run with `by`, from the graph to the labels.

A task takes a tile's small groups through the functions in the `in_memory` modules, many at once.
Each large group has by then been through the ordinary stage, and its results are only copied.
"""
