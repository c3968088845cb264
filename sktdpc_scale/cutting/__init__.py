"""From centers or a merge tree to a table of clusters, under any rule."""
