"""Matplotlib plots of a result."""

from typing import Any

import numpy as np

from sktdpc_scale.errors import import_extra
from sktdpc_scale.report.picture import COLORS, GREY, read_picture
from sktdpc_scale.store.folder import Array
from sktdpc_scale.tiles.job import Job

_MOST_NUMBERED = 40
_MOST_IN_TREE = 60


class Plots:
    """Each plot draws on `ax`, or on a new figure, and returns the axes.

    Points are sampled, so a plot costs the same for any number of rows. Centers are all drawn.
    """

    def __init__(self, job: Job) -> None:
        import_extra("matplotlib", "plot", "Plotting")
        self._picture = read_picture(job)

    def decision_graph(self, ax: Any = None) -> Any:
        """delta against rho. Centers stand out at the upper right."""
        ax, picture = _axes(ax), self._picture
        for points in (picture.sample, picture.leaders):
            ax.scatter(points["rho"], points["delta"], s=6, c=GREY, linewidths=0, rasterized=True)
        self._centers(ax, picture.clusters["rho"], picture.clusters["delta"], most_numbered=12)
        scale = "log" if picture.leaders["delta"].any() else "linear"
        ax.set(
            xscale=scale,
            yscale=scale,
            xlabel="rho (density)",
            ylabel="delta (distance to a denser point)",
        )
        return ax

    def gamma(self, ax: Any = None) -> Any:
        """The highest values of gamma = rho * delta, falling."""
        ax, leaders, clusters = _axes(ax), self._picture.leaders, self._picture.clusters
        gamma, centers = leaders["rho"] * leaders["delta"], clusters["rho"] * clusters["delta"]
        gamma = np.sort(gamma[gamma > leaders["gamma_floor"]])[::-1]
        ax.plot(np.arange(1, len(gamma) + 1), gamma, ".-", color=GREY, zorder=1)
        # A center below the known values is drawn just past their end.
        self._centers(ax, np.searchsorted(-gamma, -centers) + 1, centers, most_numbered=0)
        ax.set(
            xscale="log",
            yscale="log" if gamma.any() else "linear",
            xlabel="rank",
            ylabel="gamma (rho x delta)",
        )
        return ax

    def map(self, ax: Any = None) -> Any:
        """The first two columns, coloured by cluster. Noise is grey."""
        ax, picture = _axes(ax), self._picture
        labels, xy = picture.sample["labels"], picture.sample["xy"]
        colors = np.array([*COLORS, GREY])[np.append(picture.clusters["color"], -1)[labels]]
        size = float(np.clip(40_000 / len(xy), 2, 20))
        ax.scatter(*xy.T, s=size, c=colors, linewidths=0, rasterized=True)
        self._centers(ax, *picture.clusters["xy"].T)
        ax.set_xlabel(picture.axes[0], parse_math=False)
        ax.set_ylabel(picture.axes[1], parse_math=False)
        if picture.equal_axes:
            ax.set_aspect("equal", "box" if picture.axes[1] == "latitude" else "datalim")
        return ax

    def tree(self, ax: Any = None) -> Any:
        """Each cluster rises to its prominence, and joins the one that it would merge into."""
        ax, clusters = _axes(ax), self._picture.clusters
        shown, into = (
            _largest_with_ancestors(clusters["size"], clusters["merges_into"]),
            clusters["merges_into"],
        )
        finite = clusters["prominence"][np.isfinite(clusters["prominence"])]
        floor, apart = max(1e-3, min(1.0, finite.min(initial=1))) / 1.5, finite.max(initial=1) * 2
        heights = np.where(into < 0, apart * 1.3, clusters["prominence"].clip(floor, apart))
        for label in reversed(_depth_first(shown, into, heights)):
            if into[label] in shown:  # A stem reaches every branch that joins it.
                heights[into[label]] = max(heights[into[label]], heights[label])
        order = _depth_first(shown, into, heights)
        places = {label: place for place, label in enumerate(order)}
        for label, x in places.items():
            xs = [x, x, places.get(int(into[label]), x)]
            style = ":" if np.isinf(clusters["prominence"][label]) and into[label] >= 0 else "-"
            ax.plot(
                xs,
                [floor, heights[label], heights[label]],
                style,
                color=COLORS[clusters["color"][label]],
            )
        ax.scatter(range(len(order)), [floor] * len(order), s=18, c="black", zorder=3)
        ax.set_xticks(
            range(len(order)), map(str, order), fontsize=7, rotation=90 * (len(order) > 25)
        )
        more = f" ({len(order)} of {len(into):,} shown)"
        ax.set(
            yscale="log",
            ylabel="prominence (dotted: touches nothing)",
            xlabel="cluster" + more * (len(order) < len(into)),
        )
        return ax

    def _centers(self, ax: Any, x: Array, y: Array, most_numbered: int = _MOST_NUMBERED) -> None:
        colors = np.array(COLORS)[self._picture.clusters["color"]]
        size = 60 if len(x) <= _MOST_NUMBERED else 24 if len(x) <= 300 else 5
        width = min(1.0, size / 20)
        ax.scatter(
            x,
            y,
            s=size,
            c=colors,
            marker="D",
            edgecolors="black",
            linewidths=width,
            zorder=3,
            label="centers",
        )
        if len(x) <= most_numbered:
            for label, spot in enumerate(zip(x, y, strict=True)):
                ax.annotate(str(label), spot, (5, 5), textcoords="offset points", fontsize=8)


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot

    return matplotlib.pyplot.subplots(layout="constrained")[1]


def _largest_with_ancestors(sizes: Array, into: Array) -> set[int]:
    shown: set[int] = set()
    for label in np.argsort(-sizes, kind="stable").tolist():
        if len(shown) >= _MOST_IN_TREE:
            break
        while label >= 0 and label not in shown and len(shown) < 2 * _MOST_IN_TREE:
            shown.add(label)
            label = int(into[label])
    return shown


def _depth_first(shown: set[int], into: Array, heights: Array) -> list[int]:
    """An order in which no branches cross: a cluster, then those that join it, lowest first."""
    falling = sorted(shown, key=lambda label: -heights[label])
    order, stack = [], [label for label in falling if into[label] not in shown]
    while stack:
        order.append(stack.pop())
        stack += [label for label in falling if into[label] == order[-1]]
    return order
