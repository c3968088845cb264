"""Running stages on a store: their table, resuming, the memory plan, Dask and progress."""
