"""Keys: number the groups of `by` in the order of their keys, and the rows within each group.

Reads the kept columns. Writes each row's `group` and `rank`, its `mass` in whole parts of its
group's heaviest, and the table of keys in parts. Each part is a range of keys. The blocks' keys
reach it through tiers of tasks, each of which joins a few pieces and splits them into narrower
ranges. The numbers go back the same way.
"""

import collections
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.io import kept
from sktdpc_scale.io.source import Key
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Array, Record, positions_of
from sktdpc_scale.store.schema import Keyed
from sktdpc_scale.tiling import pooling
from sktdpc_scale.tiling.blocks import in_parts, read_carried, read_weights, real_masses
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.partition import count_on

_PART_BLOCKS = 2  # A part gathers about as many keys as this many blocks have rows.
_SAMPLED_PER_PART, _SAMPLED_CELLS = 200, 1000


class _Piece(NamedTuple):
    """Distinct keys in their order, with their counts: a record of a node's file."""

    node: str
    record: int
    size: int


_Answers = list[tuple[str, int, int]]  # For each piece of a node: a record, and its first group.


def run(stage: Stage, _: Settings, fitted: Job | None = None) -> Keyed:
    """The keys of new rows stay as they came, since the `fitted` ones settle their type."""
    from sktdpc_scale.io import keys

    job = stage.job
    blocks, by = range(len(job.summary("ingest")["used"])), _keys(job)
    readings = [keys.Reading() if fitted or not key.is_bare else _reading(stage, key) for key in by]
    dated = (key for key, reading in zip(by, readings, strict=True) if reading.spelling)
    are_codes = any(keys.lack_centuries(_head(job, key)) for key in dated)
    counts = stage.map("distinct", _distinct, [(block, readings, are_codes) for block in blocks])
    sampled = pooling.left_by(stage, "distinct", len(blocks), 2, _end_to_end)
    sample, places = keys.distinct(kept.decode(sampled.pooled()["keys"]))
    n_parts = math.ceil(sum(counts) / (_PART_BLOCKS * job.row_layout.slot))
    bounds = np.unique(np.sort(places)[np.arange(n_parts) * len(places) // n_parts])[1:]
    stage.folder.put("bounds", {"keys": kept.encode(sample.take(bounds))})
    pieces = [_Piece(f"distinct/{block}", 0, count) for block, count in enumerate(counts)]
    tiers, inboxes = _to_parts(stage, pieces, range(len(bounds) + 1), are_codes)
    items = [(part, inbox, are_codes) for part, inbox in enumerate(inboxes)]
    firsts = np.cumsum([0, *stage.map("number", _number, items)])
    answers: dict[str, dict[int, tuple[str, int, int]]] = collections.defaultdict(dict)

    def answer(node: str, inbox: list[_Piece], first: int) -> None:
        for place, piece in enumerate(inbox):
            answers[piece.node][piece.record] = f"back/{node}", place, first

    def of(node: str) -> _Answers:
        return [each for _, each in sorted(answers.pop(node).items())]

    for part, inbox in enumerate(inboxes):
        answer(f"part{part}", inbox, int(firsts[part]))
    for tier in range(len(tiers) - 1, 0, -1):
        stage.map(f"back{tier}", _back, [(node, of(node)) for node in tiers[tier]])
        for node, inbox in tiers[tier].items():
            answer(node, inbox, 0)
    stage.map("rows", _rows, [(block, of(node)) for block, node in enumerate(tiers[0])])
    return {"firsts": firsts, "readings": list(map(list, readings))}


def _end_to_end(shares: Iterator[Record]) -> Record:
    import pyarrow as pa

    return {"keys": kept.encode(pa.concat_tables(kept.decode(each["keys"]) for each in shares))}


def _to_parts(
    stage: Stage, blocks: list[_Piece], parts: range, are_codes: bool
) -> tuple[list[dict[str, list[_Piece]]], list[list[_Piece]]]:
    """The pieces that each node of each tier has read, and those that wait for each part."""
    tiers, inboxes = list[dict[str, list[_Piece]]](), list[list[_Piece]]([[]] * len(parts))
    shares, most = [(parts, [block]) for block in blocks], _PART_BLOCKS * stage.job.row_layout.slot
    while shares:
        nodes = {f"node{len(tiers)}-{i}": inbox for i, (_, inbox) in enumerate(shares)}
        splits = [_narrower(span) for span, _ in shares]
        items = [(*each, own, are_codes) for each, own in zip(nodes.items(), splits, strict=True)]
        found, sizes = dict[range, list[_Piece]](), stage.map(f"split{len(tiers)}", _split, items)
        for node, spans, own in zip(nodes, splits, sizes, strict=True):
            for record, (span, size) in enumerate(zip(spans, own, strict=True)):
                if size or not record or span not in found:  # Every node and part needs a piece.
                    found.setdefault(span, []).append(_Piece(node, 1 + record, size))
        tiers.append(nodes)
        shares = []
        for span, pieces in found.items():
            if len(span) == 1 and len(pieces) <= pooling.FAN_IN:
                inboxes[span.start] = pieces
                continue
            fills = np.cumsum([piece.size for piece in pieces]) // most * (len(span) > 1)
            for _, alike in positions_of(fills):
                runs = np.array_split(alike, math.ceil(len(alike) / pooling.FAN_IN))
                shares += [(span, pieces[run[0] : run[-1] + 1]) for run in runs]
    return tiers, inboxes


def _narrower(parts: range) -> list[range]:
    step = math.ceil(len(parts) / pooling.FAN_IN)
    return [parts[at : at + step] for at in range(0, len(parts), step)]


def _keys(job: Job) -> list[Key]:
    return [Key(*each) for each in job.summary("ingest")["by"]]


def _table(job: Job, block: int, by: list[Key]) -> Any:
    from sktdpc_scale.io import keys

    is_text_file = "decimal" in job.summary("ingest")
    return keys.from_kept(read_carried(job, block, typed=not is_text_file), by)


def _cells(job: Job, block: int, key: Key) -> Any:
    return _table(job, block, [key])[0].drop_null().unique()


def _head(job: Job, key: Key) -> Any:
    return _cells(job, int(np.argmax(job.summary("ingest")["used"] > 0)), key)[:_SAMPLED_CELLS]


def _reading(stage: Stage, key: Key) -> Any:
    """The narrowest that fits a column in every block."""
    from sktdpc_scale.io import keys

    used, head = stage.job.summary("ingest")["used"], _head(stage.job, key)
    items = [(block, key, keys.spellings_in(head)) for block in range(len(used))]
    first, *others = stage.map(f"types{key.place}", _fitting, items)
    return keys.narrowest([keys.Reading(*r) for r in first if all(r in each for each in others)])


def _fitting(job: Job, block: int, key: Key, spellings: list[Any]) -> Any:
    from sktdpc_scale.io import keys

    return keys.readings_of(_cells(job, block, key), spellings)


def _distinct(job: Job, block: int, readings: list[Any], are_codes: bool) -> int:
    import pyarrow as pa

    from sktdpc_scale.io import keys

    given = _table(job, block, _keys(job))
    table = pa.Table.from_arrays(list(map(keys.read, given.columns, readings)), given.column_names)
    codes, keyed = np.full(len(table), -1), keys.present(table).all(axis=0)
    table, codes[keyed] = keys.distinct(table.filter(keyed))
    about: Record = {"counts": np.bincount(codes[keyed], minlength=len(table))}
    if typed := [i for i, reading in enumerate(readings) if reading.kind != "text"]:
        written, places = keys.distinct(given.select(typed).filter(keyed))
        hashes = keys.spelling_hashes(written)[places]
        about["spellings"] = keys.check_one_spelling(table, codes[keyed], hashes, are_codes)
    if "heaviest" in job.summary("ingest"):
        about["heaviest"] = np.zeros(len(table))
        np.maximum.at(about["heaviest"], codes[_used(job, block)], real_masses(job, block))
    wanted = math.ceil(len(table) * _SAMPLED_PER_PART / (_PART_BLOCKS * job.row_layout.slot))
    sample = table.take(np.random.default_rng(block).choice(len(table), wanted))
    job["keys"].scratch.put(
        f"distinct/{block}",
        {"keys": kept.encode(table), **about},
        {"codes": codes.astype(np.int32)},
        {"keys": kept.encode(sample)},
    )
    return len(table)


def _used(job: Job, block: int) -> Any:
    return slice(None) if (weights := read_weights(job, block)) is None else weights > 0


def _joined(job: Job, inbox: list[_Piece], are_codes: bool) -> tuple[Any, Record, Record]:
    """The distinct keys of some pieces, what is known of each, and the way back for `_deal`."""
    import pyarrow as pa

    from sktdpc_scale.io import keys

    pieces = list(job["keys"].scratch.get_each(piece[:2] for piece in inbox))
    table = pa.concat_tables(kept.decode(piece.pop("keys")) for piece in pieces)
    table, places = keys.distinct(table) if len(pieces) > 1 else (table, np.arange(len(table)))
    given = pooling.end_to_end(pieces)
    about: Record = {"counts": np.zeros(len(table), np.int64)}
    ends, before = np.cumsum([piece.size for piece in inbox]), list[Array]()
    for piece, own in zip(pieces, np.split(places, ends[:-1]), strict=True):
        before.append(about["counts"][own])
        about["counts"][own] += piece["counts"]
    if "spellings" in given:
        about["spellings"] = keys.check_one_spelling(table, places, given["spellings"], are_codes)
    if "heaviest" in given:
        about["heaviest"] = np.zeros(len(table))
        np.maximum.at(about["heaviest"], places, given["heaviest"])
    return table, about, {"places": places, "before": np.concatenate(before), "ends": ends}


def _split(
    job: Job, node: str, inbox: list[_Piece], spans: list[range], are_codes: bool
) -> list[int]:
    from sktdpc_scale.io import keys

    table, about, way_back = _joined(job, inbox, are_codes)
    firsts = np.array([span.start for span in spans[1:]], np.int64)
    bounds = kept.decode(job["keys"].get("bounds")["keys"]).take(firsts - 1)
    edges = [0, *keys.search(table, bounds)[0].tolist(), len(table)]
    pieces = (
        {"keys": kept.encode(table[a:b])} | {name: each[a:b] for name, each in about.items()}
        for a, b in itertools.pairwise(edges)
    )
    job["keys"].scratch.put(node, way_back, *pieces, squeeze=True)
    return np.diff(edges).tolist()


def _number(job: Job, part: int, inbox: list[_Piece], are_codes: bool) -> int:
    table, about, way_back = _joined(job, inbox, are_codes)
    job["keys"].put(f"table/{part}", {"keys": kept.encode(table)})
    found = {"groups": np.arange(len(table)), "before": np.zeros(len(table), np.int64)}
    found |= {"heaviest": about["heaviest"]} if "heaviest" in about else {}
    _deal(job, f"part{part}", found, way_back)
    return len(table)


def _deal(job: Job, node: str, found: Record, way_back: Record) -> None:
    """For each key of each piece: its group, and the rows that it has in earlier blocks."""
    dealt = {name: array[way_back["places"]] for name, array in found.items()}
    dealt["before"] += way_back["before"]
    spans = itertools.pairwise([0, *way_back["ends"].tolist()])
    records = ({name: array[a:b] for name, array in dealt.items()} for a, b in spans)
    job["keys"].scratch.put(f"back/{node}", *records, squeeze=True)


def _answered(job: Job, answers: _Answers) -> Record:
    records = zip(job["keys"].scratch.get_each(each[:2] for each in answers), answers, strict=True)
    return pooling.end_to_end(r | {"groups": r["groups"] + first} for r, (*_, first) in records)


def _back(job: Job, node: str, answers: _Answers) -> None:
    _deal(job, node, _answered(job, answers), job["keys"].scratch.get(node))


def _rows(job: Job, block: int, answers: _Answers) -> None:
    folder, layout, about = job["keys"], job.row_layout.coarse, _answered(job, answers)
    codes = folder.scratch.get(f"distinct/{block}", 1)["codes"]
    folder.write("group", block, np.append(about["groups"], -1)[codes], layout)
    folder.write("rank", block, count_on(codes, about["before"]), layout)
    if "heaviest" in about:
        masses, used = np.zeros(len(codes), np.int64), _used(job, block)
        heaviest = np.where(about["heaviest"] > 0, about["heaviest"], 1)[codes[used]]
        masses[used] = in_parts(job, real_masses(job, block) / heaviest)
        folder.write("mass", block, masses, layout)
