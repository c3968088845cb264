"""Draws docs/places.png, the README's picture."""

import matplotlib.pyplot as plt

from scripts.datasets import places
from sktdpc_scale import cluster

result = cluster(places(), metric="haversine")
figure, (left, right) = plt.subplots(
    1, 2, figsize=(11, 3.8), width_ratios=[2.3, 1], layout="constrained"
)
result.plot.map(left).set_title(
    f"GeoNames places (CC BY 4.0): {result.n_clusters} clusters, no tuning"
)
result.plot.decision_graph(right).set_title("Their decision graph")
figure.savefig("docs/places.png", dpi=100)
