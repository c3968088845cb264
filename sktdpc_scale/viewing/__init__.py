"""A *view* is what the automatic rule looks at where the points as given would mislead it.

In a view, rounded values are spread over their step, or the lists are shorter. It has a graph and
parents of its own, and is thrown away once each point has the basin of its place there.
"""
