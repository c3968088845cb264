"""The approximate search, in cells of k-means."""
