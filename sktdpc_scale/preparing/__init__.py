"""Tables in mixed units: whether to prepare one, and fitting its `Preparation`."""
