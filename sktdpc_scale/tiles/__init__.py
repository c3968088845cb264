"""The out-of-core parts that stages share."""
