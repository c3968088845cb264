"""Matplotlib plots of a result."""

import base64
import functools
import io
from typing import Any

import numpy as np

from sktdpc_scale.errors import import_extra
from sktdpc_scale.report.image import Image
from sktdpc_scale.report.picture import (
    BREAK,
    COLORS,
    GREY,
    PER_DEGREE,
    by_size,
    check_vectors,
    coastlines,
    colors_of,
    read_decision,
    read_map,
)
from sktdpc_scale.stages import grid
from sktdpc_scale.store.folder import Array
from sktdpc_scale.tiling.job import Job

_MOST_NUMBERED = 40
_MOST_IN_TREE = 60
_MAP_POINTS, _LAID_OUT = 40_000, 4000
_THUMBNAIL_POINTS, _THUMBNAIL_LAID_OUT = 8000, 500
_CELLS_FOR_A_POINT = 25
_FAINT = "#DDDDDD"


class Plots:
    """Each plot draws on `ax`, or on a new figure, and returns the axes.

    Points are sampled, so a plot costs the same for any number of rows. Centers are all drawn.
    """

    def __init__(self, job: Job) -> None:
        import_extra("matplotlib", "plot", "Plotting")
        check_vectors(job)
        self._job, self._clusters = job, job["labels"].get("clusters")
        self._colors = np.arange(len(self._clusters["size"])) % len(COLORS)

    def decision_graph(self, ax: Any = None) -> Any:
        """Draw delta against rho on `ax`. Centers stand out at the upper right."""
        ax, picture = _axes(ax), read_decision(self._job)
        for points in (picture.sample, picture.leaders):
            ax.scatter(points["rho"], points["delta"], s=6, c=GREY, linewidths=0, rasterized=True)
        self._centers(ax, self._clusters["rho"], self._clusters["delta"], most_numbered=12)
        scale = "log" if picture.leaders["delta"].any() else "linear"
        ax.set(xscale=scale, yscale=scale, xlabel=picture.axes[0], ylabel=picture.axes[1])
        return ax

    def gamma(self, ax: Any = None) -> Any:
        """Draw the highest values of gamma = rho * delta on `ax`, falling."""
        ax, leaders, clusters = _axes(ax), read_decision(self._job).leaders, self._clusters
        gamma, centers = leaders["rho"] * leaders["delta"], clusters["rho"] * clusters["delta"]
        gamma = np.sort(gamma[gamma > leaders["gamma_floor"]])[::-1]
        ax.plot(np.arange(1, len(gamma) + 1), gamma, ".-", color=GREY, zorder=1)
        # A center below the known values is drawn just past their end.
        self._centers(ax, np.searchsorted(-gamma, -centers) + 1, centers, most_numbered=0)
        scale = "log" if gamma.any() else "linear"
        ax.set(xscale="log", yscale=scale, xlabel="rank", ylabel="gamma (rho x delta)")
        return ax

    def map(self, ax: Any = None, xy: Any = None) -> Any:
        """A sample of the points, coloured by cluster. Noise is faint. A raster gives its image.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on. Default: those of a new figure.
        xy
            Two columns that were clustered or kept, or an array with two numbers for each row.
        Without it, over three columns get a t-SNE layout, which takes some seconds.
        """
        return self._map(_axes(ax), xy, _MAP_POINTS, _LAID_OUT)

    def _map(self, ax: Any, given: Any, most: int, fitted: int) -> Any:
        if given is None and (image := Image.of(grid.of(self._job), _CELLS_FOR_A_POINT * most)):
            return self._image(ax, image)
        found = read_map(self._job, most, self._clusters["center_id"], given, fitted)
        xy, axes, equal_axes, on_globe, *_ = found.places
        labels = self._job.at("labels", "point_labels", found.ids)
        palette = np.array(COLORS)[colors_of(found.centers, self._clusters["size"])]
        order = np.argsort(labels >= 0, kind="stable")
        size = float(np.clip(30_000 / len(xy), 1, 14))
        colors = np.append(palette, _FAINT)[labels[order]]
        ax.scatter(*xy[order].T, s=size, c=colors, linewidths=0, rasterized=True)
        ring, width = (36, 0.7) if len(palette) <= _MOST_NUMBERED else (3, 0.12)
        style = {"c": "none", "edgecolors": "black", "linewidths": width}
        ax.scatter(*found.centers.T, s=ring, label="centers", **style)
        if len(palette) <= _MOST_NUMBERED:
            for label, spot in enumerate(found.centers):
                ax.annotate(str(label), spot, (4, 4), textcoords="offset points", fontsize=8)
        ax.set_xlabel(axes[0], parse_math=False)
        ax.set_ylabel(axes[1], parse_math=False)
        if not axes[0]:
            ax.set(xticks=[], yticks=[])
        if on_globe:
            limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
            lines = np.where((numbers := coastlines()) == BREAK, np.nan, numbers / PER_DEGREE)
            ax.plot(*lines.T, color=GREY, linewidth=0.4, zorder=0)
            ax.set(**limits)
            middle = np.radians(np.clip(np.mean(limits["ylim"]), -80, 80))
            ax.set_aspect(1 / np.cos(middle), "box")
        elif equal_axes:
            ax.set_aspect("equal", "datalim")
        return ax

    def _image(self, ax: Any, image: Image) -> Any:
        from matplotlib.colors import to_rgba_array
        from matplotlib.patches import Patch

        read, sizes = functools.partial(self._job["labels"].read, "labels"), self._clusters["size"]
        labels, palette = (
            image.of_blocks(read, self._job.row_layout.slot),
            np.array(COLORS)[by_size(sizes)],
        )
        start = image.xy(np.zeros(1, np.int64))[0] - image.cell / image.step / 2
        (left, top), (right, bottom) = start, start + image.cell * labels.shape[::-1]
        colors = to_rgba_array([*palette, "none"])[labels]
        ax.imshow(colors, extent=(left, right, bottom, top), interpolation="nearest")
        if image.is_placed:
            ax.set(xlim=sorted((left, right)), ylim=sorted((bottom, top)))
        if 0 < len(palette) <= len(COLORS):
            patches = [Patch(color=color, label=str(i)) for i, color in enumerate(palette)]
            ax.legend(handles=patches, loc="upper left", bbox_to_anchor=(1, 1), fontsize=8)
        ax.set_xlabel(image.axes[0], parse_math=False)
        ax.set_ylabel(image.axes[1], parse_math=False)
        return ax

    def tree(self, ax: Any = None) -> Any:
        """Draw on `ax` how each cluster rises to its prominence, and merges into another."""
        ax, clusters = _axes(ax), self._clusters
        shown = _largest_with_ancestors(clusters["size"], clusters["merges_into"])
        into = clusters["merges_into"]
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
            ys = [floor, heights[label], heights[label]]
            ax.plot(xs, ys, style, color=COLORS[self._colors[label]])
        ax.scatter(range(len(order)), [floor] * len(order), s=18, c="black", zorder=3)
        ax.set_xticks(
            range(len(order)), map(str, order), fontsize=7, rotation=90 * (len(order) > 25)
        )
        more = f" ({len(order)} of {len(into):,} shown)"
        across = "cluster" + more * (len(order) < len(into))
        ax.set(yscale="log", ylabel="prominence (dotted: touches nothing)", xlabel=across)
        return ax

    def _centers(self, ax: Any, x: Array, y: Array, most_numbered: int = _MOST_NUMBERED) -> None:
        colors = np.array(COLORS)[self._colors]
        size = 60 if len(x) <= _MOST_NUMBERED else 24 if len(x) <= 300 else 5
        width = min(1.0, size / 20)
        style = {"marker": "D", "edgecolors": "black", "linewidths": width, "zorder": 3}
        ax.scatter(x, y, s=size, c=colors, label="centers", **style)
        if len(x) <= most_numbered:
            for label, spot in enumerate(zip(x, y, strict=True)):
                ax.annotate(str(label), spot, (5, 5), textcoords="offset points", fontsize=8)


def thumbnail(job: Job) -> str:
    """A small map, as a data URL."""
    plots = Plots(job)
    from matplotlib.figure import Figure

    figure, png = Figure((4.5, 3.2), layout="constrained"), io.BytesIO()
    plots._map(figure.subplots(), None, _THUMBNAIL_POINTS, _THUMBNAIL_LAID_OUT).set_axis_off()
    figure.savefig(png, format="png", dpi=90)
    return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"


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
