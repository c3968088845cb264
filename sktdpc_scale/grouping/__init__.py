"""The stages of a run with `by`, from the graph to the labels.

A task takes a tile's small groups many at once: through the `in_memory` modules, and as a
`batch_job` through the stages of the automatic rule.
Each large group has by then been through the ordinary stage, and its results are only copied.
"""
