"""The search by k-means cells: approximate with a few probes, and exact with `bounds`."""
