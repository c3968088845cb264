"""Files of labels, clusters and outlines."""
