"""Draws docs/gallery.png. The README's other picture is a screenshot by `benchmarks.report`."""

import matplotlib.pyplot as plt
import numpy as np

from scripts.datasets import gallery
from sktdpc_scale import cluster
from sktdpc_scale.report.picture import COLORS

examples = gallery(1500, 0)
figure, axes = plt.subplots(1, len(examples), figsize=(11, 2.1), layout="constrained")
for ax, (name, (X, _, _)) in zip(axes, examples.items(), strict=True):
    labels = cluster(X).labels.compute()
    ax.scatter(*X.T, s=4, linewidths=0, c=np.take(COLORS, labels, mode="wrap"))
    ax.set(title=f"{name}: {labels.max() + 1}", xticks=[], yticks=[])
figure.savefig("docs/gallery.png", dpi=100)
