"""Keys: number the groups of `by` in the order of their keys, and the rows within each group.

Reads the kept columns. Writes each row's `group` and `rank`, its `mass` in whole parts of its
group's heaviest, and the table of keys in parts. Each part is a range of keys: it gathers those
from every block, numbers them, and hands the numbers back.
"""

import itertools
import math
from typing import Any

import numpy as np

from sktdpc_scale.io import kept
from sktdpc_scale.io.source import Key
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Record
from sktdpc_scale.store.schema import Keyed
from sktdpc_scale.tiling.blocks import in_parts, read_carried, read_weights, real_masses
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.partition import count_on

_PART_BLOCKS = 2  # A part gathers about as many keys as this many blocks have rows.
_SAMPLED_PER_PART, _SAMPLED_CELLS = 200, 1000


def run(stage: Stage, _: Settings, fitted: Job | None = None) -> Keyed:
    """The keys of new rows stay as they came, since the `fitted` ones settle their type."""
    import pyarrow as pa

    from sktdpc_scale.io import keys

    job, scratch = stage.job, stage.folder.scratch
    blocks, by = range(len(job.summary("ingest")["used"])), _keys(job)
    readings = [keys.Reading() if fitted or not key.is_bare else _reading(stage, key) for key in by]
    dated = (key for key, reading in zip(by, readings, strict=True) if reading.spelling)
    are_codes = any(keys.lack_centuries(_head(job, key)) for key in dated)
    counts = stage.map("distinct", _distinct, [(block, readings, are_codes) for block in blocks])
    samples = scratch.get_each((f"distinct/{block}", 2) for block in blocks)
    sample, places = keys.distinct(pa.concat_tables(kept.decode(each["keys"]) for each in samples))
    n_parts = math.ceil(sum(counts) / (_PART_BLOCKS * job.row_layout.slot))
    bounds = np.unique(np.sort(places)[np.arange(n_parts) * len(places) // n_parts])[1:]
    stage.folder.put("bounds", {"keys": kept.encode(sample.take(bounds))})
    stage.map("split", _split, [(block,) for block in blocks])
    parts = [(part, are_codes) for part in range(len(bounds) + 1)]
    firsts = np.cumsum([0, *stage.map("number", _number, parts)])
    stage.map("rows", _rows, [(block, firsts) for block in blocks])
    return {"firsts": firsts, "readings": list(map(list, readings))}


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


def _split(job: Job, block: int) -> None:
    from sktdpc_scale.io import keys

    about = job["keys"].scratch.get(f"distinct/{block}")
    table, bounds = kept.decode(about.pop("keys")), kept.decode(job["keys"].get("bounds")["keys"])
    spans = itertools.pairwise([0, *keys.search(table, bounds)[0].tolist(), len(table)])
    pieces = (
        {"keys": kept.encode(table[a:b])} | {name: each[a:b] for name, each in about.items()}
        for a, b in spans
    )
    job["keys"].scratch.put(f"split/{block}", *pieces)


def _number(job: Job, part: int, are_codes: bool) -> int:
    import pyarrow as pa

    from sktdpc_scale.io import keys

    folder, blocks = job["keys"], range(len(job.summary("ingest")["used"]))
    pieces = list(folder.scratch.get_each((f"split/{block}", part) for block in blocks))
    table, places = keys.distinct(pa.concat_tables(kept.decode(p.pop("keys")) for p in pieces))
    if "spellings" in pieces[0]:
        hashes = np.concatenate([piece["spellings"] for piece in pieces])
        keys.check_one_spelling(table, places, hashes, are_codes)
    folder.put(f"table/{part}", {"keys": kept.encode(table)})
    rows, heaviest, answers = np.zeros(len(table), np.int64), np.zeros(len(table)), list[Record]()
    ends = np.cumsum([len(piece["counts"]) for piece in pieces])
    for piece, own in zip(pieces, np.split(places, ends[:-1]), strict=True):
        answers.append({"groups": own, "before": rows[own]})
        rows[own] += piece["counts"]
        heaviest[own] = np.maximum(heaviest[own], piece.get("heaviest", 0))
    for answer in answers if "heaviest" in job.summary("ingest") else ():
        answer["heaviest"] = heaviest[answer["groups"]]
    folder.scratch.put(f"numbered/{part}", *answers)
    return len(table)


def _rows(job: Job, block: int, firsts: Any) -> None:
    folder, layout = job["keys"], job.row_layout.coarse
    parts = list(folder.scratch.get_each((f"numbered/{p}", block) for p in range(len(firsts) - 1)))
    for first, part in zip(firsts, parts, strict=False):
        part["groups"] += first
    about = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    codes = folder.scratch.get(f"distinct/{block}", 1)["codes"]
    folder.write("group", block, np.append(about["groups"], -1)[codes], layout)
    folder.write("rank", block, count_on(codes, about["before"]), layout)
    if "heaviest" in about:
        masses, used = np.zeros(len(codes), np.int64), _used(job, block)
        heaviest = np.where(about["heaviest"] > 0, about["heaviest"], 1)[codes[used]]
        masses[used] = in_parts(job, real_masses(job, block) / heaviest)
        folder.write("mass", block, masses, layout)
