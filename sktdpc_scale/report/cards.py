"""For the cards of a prepared table: each cluster in words, and its columns against all rows."""

import numpy as np

from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.jit.compile import Floats2D, Longs
from sktdpc_scale.query import portraits
from sktdpc_scale.query.profiles import Column, Sample
from sktdpc_scale.store.folder import Record
from sktdpc_scale.tiling.job import Job

_MOST_CLUSTERS, _MOST_COLUMNS, _BARS = 300, 24, 16


def _bars(job: Job, sample: Sample, column: Column) -> tuple[list[str], Longs]:
    """A name for each bar, and the bar of each row. Numbers are on the scale of their scores."""
    distinct, codes = np.unique(column.values, return_inverse=True)
    prepared = job.transform.prepared
    scale = prepared and prepared.scale_of(job.columns.index(column.name))
    if scale and len(distinct) > _BARS:
        edges = np.sort(scale.values(np.linspace(scale.low, scale.high, _BARS + 1)))
        if (step := np.diff(distinct).min()) > np.diff(edges).min() / 4:  # Or else bars alternate.
            edges = np.unique(distinct[0] + step * np.ceil((edges - distinct[0]) / step))
        firsts = column.shown(edges[:-1])
        digits = next(
            (
                n
                for n in range(3, 9)
                if len({portraits.written(e, n) for e in firsts}) == len(firsts)
            ),
            9,
        )
        names = [portraits.written(each, digits) for each in firsts]
        return names, np.searchsorted(edges[1:-1], column.values, "right")
    shown = np.sort(np.argsort(-np.bincount(codes, sample.weights), kind="stable")[:_BARS])
    names = [portraits.written(each, 6) for each in column.shown(distinct[shown])]
    bars = np.full(len(distinct), len(shown))
    bars[shown] = np.arange(len(shown))
    return names + ["others"] * (len(distinct) > len(shown)), bars[codes]


def _shares(rows: Floats2D) -> list[list[int]]:
    """In thousandths."""
    return list(np.rint(1000 * rows / rows.sum(axis=1, keepdims=True).clip(1)).astype(int).tolist())


def gather(job: Job, executor: Executor) -> Record:
    sample, pictures, shares = portraits.sample_of(job, _MOST_CLUSTERS, executor), {}, {}
    ranked = portraits.ranked(job, sample)
    for column in {c.name: c for columns in ranked for c, _ in columns[:_MOST_COLUMNS]}.values():
        names, bars = _bars(job, sample, column)
        rows = np.zeros((len(sample.labels) + 1, len(names)))
        np.add.at(rows, (sample.places, bars), sample.weights)
        pictures[column.name] = {"bars": names, "all": _shares(rows.sum(axis=0)[None])[0]}
        shares[column.name] = _shares(rows)
    places = {name: place for place, name in enumerate(pictures)}
    clusters = {
        label: {
            "line": portraits.line(columns, at),
            "columns": [
                [places[column.name], portraits.phrase(column, traits, at), shares[column.name][at]]
                for column, traits in columns[:_MOST_COLUMNS]
                if np.isfinite(traits.value[at])
            ],
        }
        for at, (label, columns) in enumerate(zip(sample.labels.tolist(), ranked, strict=True))
    }
    return {"pictures": list(pictures.values()), "clusters": clusters}
