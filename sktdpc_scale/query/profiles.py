"""What sets each cluster apart from the other rows, from a seeded sample of each."""

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sktdpc_scale.cutting import table
from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.errors import NO_VECTORS, InputError
from sktdpc_scale.io.formats.arrow_columns import floats, is_number, is_text
from sktdpc_scale.jit.compile import Floats, Longs
from sktdpc_scale.query.delivery import values_in_order
from sktdpc_scale.tiling import blocks
from sktdpc_scale.tiling.job import Job, Task

if TYPE_CHECKING:
    import pandas

MOST_LINES = 1 << 20
_QUOTA, _SAMPLED_VALUES = (8, 4000), 1 << 22  # The rows of one cluster, and the values of all.


class Column(NamedTuple):
    """In the sample. A category's values are numbered, and a missing number is NaN."""

    name: str
    values: Floats
    kind: Any  # The Arrow type of a number or a time.
    categories: list[Any] | None = None

    def shown(self, values: Floats) -> list[Any]:
        """As the user has them."""
        if self.categories is not None:
            return [self.categories[int(each)] for each in values]
        if not pa.types.is_temporal(self.kind):
            return list(values.tolist())
        ticks = pa.array(values, from_pandas=True).cast(f"int{self.kind.bit_width}", safe=False)
        return list(ticks.cast(self.kind).to_pandas())


class Sample(NamedTuple):
    labels: Longs  # Of the clusters that it tells apart.
    places: Longs  # Among those. All other rows have one more place.
    weights: Floats
    columns: list[Column]  # The clustered ones first.


class Traits(NamedTuple):
    """Of one column, for each cluster."""

    value: Floats  # The median, or the most telling category.
    share: Floats
    overall: Floats
    contrast: Floats
    side: Floats  # For numbers: from -1, if all its rows lie lower than the others, to 1.


def _names(job: Job) -> list[str]:
    return [*job.columns, *(n for n in job.summary("ingest")["keep"] if n not in job.columns)]


def _of_block(job: Job, read: Any, labels: Longs, steps: Longs, block: int) -> tuple[Any, ...]:
    own, weights = job["labels"].read("labels", block), blocks.read_weights(job, block)
    counts = np.ones(len(own), np.int64) if weights is None else weights
    places = np.searchsorted(labels, own)
    places[np.append(labels, -2)[places] != own] = len(labels)
    lots = blocks.lots(block * job.row_layout.slot + np.arange(len(own)), draw=5)
    at = np.flatnonzero(lots * steps[places] < counts)
    kept, values = blocks.read_kept(job, block, typed=True), read(block)[at]
    return places[at], np.maximum(counts[at], steps[places[at]]), values, kept and kept.take(at)


def draw(job: Job, labels: Longs, sizes: Longs, executor: Executor) -> Sample:
    """For some rising labels."""
    content, lines = job.summary("ingest"), max(1, len(labels) * len(_names(job)))
    quota = np.clip(_SAMPLED_VALUES // lines, *_QUOTA)
    steps = -(-np.append(sizes, int(content["weight"]) - sizes.sum()).clip(1) // quota)
    work = functools.partial(_of_block, job, values_in_order(job, executor), labels, steps)
    tasks = [Task(functools.partial(work, int(block))) for block in np.flatnonzero(content["used"])]
    *arrays, kept = zip(*executor(tasks), strict=True)
    places, weights, values = map(np.concatenate, arrays)
    given = blocks.as_given(job, values) if job.columns else []
    found = dict(zip(job.columns, given, strict=True))
    if content["keep"]:
        rows = pa.concat_tables(kept)
        found |= {
            n: c for n, c in zip(content["keep"], rows.columns, strict=True) if n not in found
        }
    usable = list(filter(None, (_column(*each) for each in found.items())))
    return Sample(labels, places, weights.astype(float), usable)


def _column(name: str, column: Any) -> Column | None:
    """None for a type that has neither an order nor categories."""
    kind, column = column.type, pa.chunked_array(column).combine_chunks()
    if is_text(kind) or pa.types.is_boolean(kind):
        column = column if kind == pa.bool_() else pc.if_else(pc.equal(column, ""), None, column)
        categories = column.unique().sort()
        codes = pc.index_in(column, categories, skip_nulls=False)
        return Column(name, floats(codes), kind, categories.to_pylist())
    if pa.types.is_temporal(kind):
        return Column(name, floats(column.cast(f"int{kind.bit_width}")), kind)
    if not is_number(kind):
        return None
    is_flag = set(np.unique(values := floats(column))) == {0, 1}  # Its median would say little.
    return Column(name, values, kind, [0, 1] if is_flag else None)


def traits(sample: Sample, column: Column) -> Traits:
    """The contrast is the largest gap between the cluster and the other rows: in the share of one
    category, or in the share that lies below some number."""
    count, known = len(sample.labels), np.isfinite(column.values)
    distinct, codes = np.unique(column.values[known], return_inverse=True)
    keys, numbers = np.unique(sample.places[known] * len(distinct) + codes, return_inverse=True)
    (places, codes), weights = np.divmod(keys, max(1, len(distinct))), sample.weights[known]
    found = Traits(*np.full((3, count + 1), np.nan), *np.zeros((2, count + 1)))
    if len(keys):
        weights = np.bincount(numbers, weights)
        totals, starts = np.bincount(places, weights), np.flatnonzero(np.diff(places, prepend=-1))
        own, every = weights / totals[places], np.bincount(codes, weights) / totals.sum()
        at, others = places[starts], 1 - totals[places] / totals.sum()
        against = np.divide(1, others, out=np.zeros(len(keys)), where=others > 1e-12)
        if column.categories is not None:
            gaps = (own - every[codes]) * against
            best = np.lexsort((-own, -gaps, places))[starts]
            found.share[at], found.overall[at] = own[best], every[codes[best]]
        else:
            before = np.cumsum(totals) - totals
            mine, all_below = (weights.cumsum() - before[places]) / totals[places], every.cumsum()
            gaps = mine - all_below[codes]
            gaps = np.maximum(abs(gaps), abs(gaps - own + every[codes])) * against
            best = np.lexsort((mine < 0.5, places))[starts]
            found.overall[at] = distinct[np.searchsorted(all_below, 0.5 - 1e-12)]
            ranks = 2 * all_below[codes] - every[codes] - 1
            found.side[at] = np.add.reduceat(own * ranks * against, starts)
        found.value[at] = distinct[codes[best]]
        found.contrast[at] = np.maximum.reduceat(gaps, starts).clip(0, 1)
    return Traits(*(field[:count] for field in found))


def _frames(sample: Sample) -> Iterator["pandas.DataFrame"]:
    import pandas

    for column in sample.columns:
        own = traits(sample, column)
        at = np.flatnonzero(np.isfinite(own.value))
        overall = own.overall[at].tolist() if column.categories else column.shown(own.overall[at])
        yield pandas.DataFrame(
            {
                "label": sample.labels[at],
                "column": column.name,
                "value": pandas.Series(column.shown(own.value[at]), dtype=object),
                "share": own.share[at],
                "overall": pandas.Series(overall, dtype=object),
                "contrast": own.contrast[at],
            }
        )


def profiles(job: Job, executor: Executor) -> "pandas.DataFrame":
    import pandas

    count = job.summary("labels")["n_clusters"]
    if (lines := count * len(_names(job))) > MOST_LINES:
        raise InputError(
            f"The profiles of {count:,} clusters would have {lines:,} lines, and the limit is "
            f"{MOST_LINES:,}. Take those of a coarser cut, or under by those of one group."
        )
    if not (frames := list(_frames(draw(job, np.arange(count), table.sizes(job), executor)))):
        raise InputError(f"This result keeps no vectors to describe. {NO_VECTORS}")
    whole = pandas.concat(frames).sort_values(["label", "contrast"], ascending=[True, False])
    return whole.reset_index(drop=True).infer_objects()
