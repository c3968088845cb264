"""Draws docs/places.png and docs/gallery.png, the README's pictures."""

import matplotlib.pyplot as plt
import numpy as np

from scripts.datasets import gallery, places
from sktdpc_scale import cluster
from sktdpc_scale.report.picture import COLORS

result = cluster(places(), metric="haversine")
figure, (left, right) = plt.subplots(
    1, 2, figsize=(11, 3.8), width_ratios=[2.3, 1], layout="constrained"
)
result.plot.map(left).set_title(
    f"GeoNames places (CC BY 4.0): {result.n_clusters} clusters, no tuning"
)
result.plot.decision_graph(right).set_title("Their decision graph")
figure.savefig("docs/places.png", dpi=100)

examples = gallery(1500, 0)
figure, axes = plt.subplots(1, len(examples), figsize=(11, 2.1), layout="constrained")
for ax, (name, (X, _, _)) in zip(axes, examples.items(), strict=True):
    labels = cluster(X).labels.compute()
    ax.scatter(*X.T, s=4, linewidths=0, c=np.take(COLORS, labels, mode="wrap"))
    ax.set(title=f"{name}: {labels.max() + 1}", xticks=[], yticks=[])
figure.savefig("docs/gallery.png", dpi=100)
