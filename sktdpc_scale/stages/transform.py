"""Transform: fit what turns rows into points: wrapping, scaling and PCA, or a preparation.

Reads the ingested values, and keeps the transform as its summary. Sums are taken over row ranges
that depend on the input's shape alone, and combined in order, so no tiling changes a bit.
"""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.geometry.transform import Transform
from sktdpc_scale.io.source import Batch, in_blocks
from sktdpc_scale.jit.compile import Floats
from sktdpc_scale.jit.threads import one_blas_thread
from sktdpc_scale.preparing import fit, sample
from sktdpc_scale.preparing.sample import Sample
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Array, Record
from sktdpc_scale.store.schema import Transformed
from sktdpc_scale.tiling.blocks import check_globe, read_block, to_points
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.pooling import left_by

_SUM_TASKS = 16  # More, if one would pass these:
_TASK_VALUES, _SAMPLED_BLOCKS = 1 << 24, 8
_RANGE_VALUES = 1 << 19


def run(stage: Stage, settings: Settings) -> Transformed:
    job, nothing = stage.job, np.empty(0)
    lo, hi = job.summary("ingest")["lo"], job.summary("ingest")["hi"]
    if settings.metric == "haversine":
        check_globe(job)
    period = _period(settings.period, len(lo))
    with np.errstate(over="ignore"):
        # Values that already lie within one period stay as they are, to the last bit.
        wrapped = np.isfinite(period) & (hi - lo >= period)
    lo, hi = np.where(wrapped, 0, lo), np.where(wrapped, period, hi)
    transform = Transform(lo, period, nothing, nothing, "euclidean", nothing, np.empty((0, 0)))
    if settings.scale == "prepare":
        return _prepare(stage, transform)
    if settings.factors:
        transform = transform._replace(factor=np.array(factors(job, settings)))
        period = period * transform.factor
    elif settings.scale != "none":
        transform = _fit_scale(stage, transform, hi, settings.scale)
        period = period / transform.divisor
    transform = transform._replace(metric=settings.metric)
    if settings.pca is not None:
        transform = _fit_pca(stage, transform, settings.pca)
    if settings.metric == "haversine" or settings.pca is not None:
        period = np.full(settings.pca or len(lo) + 1, np.inf)
    return cast(Transformed, {**transform.as_record(), "scaled_period": period})


def _prepare(stage: Stage, transform: Transform) -> Transformed:
    content = stage.job.summary("ingest")
    with np.errstate(over="ignore"):
        _check_span(content["hi"] - content["lo"])
    blocks = np.flatnonzero(content["used"])
    step = min(_SAMPLED_BLOCKS, -(-len(blocks) // _SUM_TASKS))
    shares = [blocks[at : at + step].tolist() for at in range(0, len(blocks), step)]
    stage.map("sample", _sample, enumerate(shares))
    drawn = Sample(**left_by(stage, "sample", len(shares), pool=_pooled_samples).pooled())
    categories = set(map(content["columns"].index, content.get("categories", ())))
    with one_blas_thread():
        prepared, notes = fit.fitted(drawn, categories)
    more = {"scaled_period": np.full(prepared.width, np.inf), "notes": notes}
    return cast(Transformed, transform._replace(prepared=prepared).as_record() | more)


def _sample(job: Job, number: int, blocks: list[int]) -> None:
    read = (read_block(job, block) for block in blocks)
    drawn = sample.pooled(Sample.of(block.values, block.weights) for block in read)
    job["transform"].scratch.put(f"sample/{number}", drawn._asdict())


def _pooled_samples(shares: Iterator[Record]) -> Record:
    return sample.pooled(Sample(**each) for each in shares)._asdict()


def _check_span(span: Floats) -> None:
    if np.isinf(span).any():
        raise InputError("A column's range is beyond float64. Scale the values down first.")


def factors(job: Job, settings: Settings) -> list[float]:
    """For each column. The items of a list have its name, and [i]."""
    given, names = settings.factors, job.summary("ingest")["columns"]
    return [given.get(name, given.get(name.rpartition("[")[0], 1.0)) for name in names]


def _period(given: tuple[float, ...] | None, columns: int) -> Floats:
    if given is not None and len(given) not in (1, columns):
        raise InputError(f"period has {len(given)} lengths, and there are {columns} columns.")
    period = np.broadcast_to(np.array(given or 0.0), columns)
    return np.where(period > 0, period, np.inf)


def _fit_scale(stage: Stage, transform: Transform, hi: Floats, scale: str) -> Transform:
    lo = transform.origin
    with np.errstate(over="ignore"):
        _check_span(span := hi - lo)
    if scale == "minmax":
        return transform._replace(shift=lo, divisor=np.where(span > 0, span, 1))
    # Sums are taken in units of a power of two near the range, so that squares cannot overflow.
    unit = np.ldexp(1.0, np.frexp(span)[1].clip(-1000, 1000))
    mean = lo + unit * _mean(stage, "mean", transform._replace(shift=lo, divisor=unit), "values")
    variance = _mean(stage, "variance", transform._replace(shift=mean, divisor=unit), "squares")
    return transform._replace(shift=mean, divisor=np.where(span > 0, unit * np.sqrt(variance), 1))


def _fit_pca(stage: Stage, transform: Transform, count: int) -> Transform:
    if count > len(transform.origin):
        raise InputError(f"pca is {count}, but there are only {len(transform.origin)} columns.")
    mean = _mean(stage, "pca-mean", transform, "values")
    covariance = _mean(stage, "covariance", transform, "products", mean)
    with one_blas_thread():
        components = np.linalg.eigh(covariance)[1][:, ::-1][:, :count]
    signs = np.sign(components[abs(components).argmax(axis=0), np.arange(count)])
    return transform._replace(mean=mean, components=np.ascontiguousarray(components * signs))


def _mean(stage: Stage, wave: str, transform: Transform, term: str, center: Any = 0.0) -> Array:
    summary = stage.job.summary("ingest")
    n = summary["n_used"]
    fewest, most = (values // len(transform.origin) for values in (_RANGE_VALUES, _TASK_VALUES))
    step = min(max(fewest, -(-n // _SUM_TASKS)), most)
    spans = [(start, min(n, start + step)) for start in range(0, n, step)]
    stage.map(
        wave, _sum, [(f"{wave}/{i}", span, transform, term, center) for i, span in enumerate(spans)]
    )
    total = left_by(stage, wave, len(spans), pool=_added).pooled()["sum"]
    return np.asarray(total / summary["weight"])


def has_many_sums(job: Job, settings: Settings) -> bool:
    content = job.summary("ingest")
    is_large = content["n_used"] > _SUM_TASKS * (_TASK_VALUES // len(content["columns"]))
    return is_large and (settings.scale == "standard" or settings.pca is not None)


def _added(shares: Iterator[Record]) -> Record:
    return {"sum": sum(share["sum"] for share in shares)}


def _sum(
    job: Job, name: str, span: tuple[int, int], transform: Transform, term: str, center: Any
) -> None:
    total: Any = 0.0
    ranges = in_blocks(
        _used_rows(job, transform, *span), max(256, _RANGE_VALUES // len(transform.origin))
    )
    with one_blas_thread():
        for values, *_ in ranges:
            points, weights = values[:, :-1] - center, values[:, -1:]
            if term == "products":
                total += (points * weights).T @ points
            else:
                terms = (points if term == "values" else points * points) * weights
                total += np.ascontiguousarray(terms.T).sum(axis=1)
    job["transform"].scratch.put(name, {"sum": total})


def _used_rows(job: Job, transform: Transform, start: int, stop: int) -> Iterator[Batch]:
    """The points from `start` to `stop` among the rows that are not skipped, then their weights."""
    used = job.summary("ingest")["used"]
    firsts = np.cumsum(used) - used
    for number in np.flatnonzero((firsts < stop) & (firsts + used > start)):
        span = slice(max(0, start - firsts[number]), stop - firsts[number])
        values, rows, weights = (field[span] for field in read_block(job, int(number)))
        yield Batch(np.column_stack([to_points(transform, values, rows), weights]))
