"""Labels: cut the atoms into clusters, number those, and give every row its label.

Reads each point's root. Writes `point_labels` in tile order and `labels` in input order, and for
each span of tiles a part of the table of clusters. Where there is a tree it also cuts the levels.
"""

import functools
from collections.abc import Callable, Iterable

import numpy as np

from sktdpc_scale.autorule.parameters import fewest_rows
from sktdpc_scale.cutting import choice_of_levels as levels
from sktdpc_scale.cutting import cluster_roots, tallies
from sktdpc_scale.cutting.atoms import Atoms
from sktdpc_scale.cutting.choice_of_levels import Grain
from sktdpc_scale.cutting.table import part_name
from sktdpc_scale.errors import InputError
from sktdpc_scale.jit.compile import Longs
from sktdpc_scale.settings import Settings, names_in
from sktdpc_scale.store.folder import Folder, Record
from sktdpc_scale.store.schema import Labelled
from sktdpc_scale.tiling import groups, unshuffle
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.pooling import Shares, end_to_end, fewer

# The atoms of a tile of small groups, and each point's place among them.
OfSmall = Callable[[Job, int, Settings], tuple[Atoms, Longs]]


def run(stage: Stage, settings: Settings, of_small: OfSmall | None = None) -> Labelled:
    job, spans = stage.job, groups.spans(stage.job)
    cut = Settings(**{name: getattr(settings, name) for name in names_in("cut")})
    has_levels = cut.cuts_tree and not job.is_inner
    tiled = [tiles for tiles in spans if len(tiles) > 1 or not of_small]
    stage.map("tally", _tally, [(tile, cut) for tiles in tiled for tile in tiles])
    items = [(i, tiles, cut, None if len(tiles) > 1 else of_small) for i, tiles in enumerate(spans)]
    tallied = [[(f"tally/{tile}", 0) for tile in tiles] for tiles in spans]
    shares = zip(items, fewer(stage, "tally", tallied, cluster_roots.pooled), strict=True)
    surveys = stage.map("atoms", _atoms, [(*item, own, has_levels) for item, own in shares])
    chosen = list[float]()
    if has_levels:
        whole = Grain(*np.sum([each["grains"] for each in surveys], axis=0))
        chosen = levels.choose(whole, min(each["finest"] for each in surveys))
    tallied = [[(name, 2) for name, _ in some] * job.is_grouped for some in tallied]
    cores = zip(items, fewer(stage, "core", tallied, functools.partial(_densest, job)), strict=True)
    grains = np.array(stage.map("cut", _cut, [(*item[:3], own, chosen) for item, own in cores]))
    firsts = np.cumsum(np.insert(grains[:, :, 1], 0, 0, axis=0), axis=0)
    summary: Labelled = {"n_clusters": int(firsts[-1, 0]), "n_noise": 0}
    cuts = [0]
    if has_levels:
        kept = levels.distinct(chosen, Grain(*grains.sum(axis=0)[1:].T), whole.shared[-1])
        summary["levels"] = [[chosen[place], int(firsts[-1, 1 + place])] for place in kept]
        cuts += [1 + place for place in kept] * cut.levels
        summary["n_stored_levels"] = len(cuts) - 1
    if job.is_grouped:
        summary["firsts"] = firsts[:, 0].copy()
    shared = cuts, has_levels and not job.is_grouped, np.min_scalar_type(-1 - firsts.max()).name
    tiles = [(t, i, firsts[i, cuts], *shared) for i, span in enumerate(spans) for t in span]
    stage.map("label", _label, tiles)
    if not job.is_inner:
        content, skipped = job.summary("ingest"), np.full((1, len(cuts)), -1, shared[-1])
        unlabelled = sum(unshuffle.to_rows(stage, {"labels": skipped}, _block))
        summary["n_noise"] = unlabelled - (content["n_rows"] - content["n_used"])
    return summary


def _tally(job: Job, tile: int, cut: Settings) -> None:
    share, codes = cluster_roots.tally_tile(*groups.within_large(job, tile) or (job, tile), cut)
    _keep_codes(job, tile, share, codes)


def _keep_codes(job: Job, tile: int, share: Record, codes: Longs) -> None:
    narrow = codes.astype(np.min_scalar_type(len(share["keys"])))
    records = [share, {"keys": share["keys"], "codes": narrow}]
    if job.is_grouped:  # Each atom's densest points.
        own = {"keys": share["keys"][codes], "rho": job["graph"].read("rho", tile)}
        records.append(_densest(job, [own]))
    job["labels"].scratch.put(f"tally/{tile}", *records)


def _densest(job: Job, shares: Iterable[Record]) -> Record:
    keys, rho = end_to_end(shares).values()
    keys, rho = tallies.highest(keys, rho, tallies.core_points(job.summary("graph")["k"]))
    return {"keys": keys, "rho": rho}


def _home(job: Job) -> Folder:
    """Of the atoms. The report cuts them again, but under `by` it has those of one group."""
    return job["labels"].scratch if job.is_grouped else job["labels"]


def _atoms(
    job: Job,
    span: int,
    tiles: range,
    cut: Settings,
    of_small: OfSmall | None,
    shares: Shares,
    has_levels: bool,
) -> Record:
    if of_small:
        atoms, codes = of_small(job, tiles.start, cut)
        _keep_codes(job, tiles.start, {"keys": atoms.keys}, codes)
    else:
        inner = groups.job_of_group(job, tiles) if job.is_grouped else job
        fewest = int(fewest_rows(inner.summary("ingest")["weight"]))
        atoms = cluster_roots.atoms_of(inner, shares.pooled(), cut, fewest)
        if job.is_grouped:
            points = atoms.points + job.tiling.first_id(tiles.start)
            atoms = atoms._replace(points=points, rows=job.at("tile", "rows", points))
    _home(job).put(part_name("atoms", span), atoms._asdict(), squeeze=True)
    grains = np.array(levels.grains(atoms)).tolist() if has_levels else []
    return {"grains": grains, "finest": atoms.finest}


def _cut(
    job: Job, span: int, tiles: range, cut: Settings, cores: Shares, chosen: list[float]
) -> list[list[int]]:
    """Returns the `grain` of the cut itself, and then of each level."""
    atoms = Atoms(**_home(job).get(part_name("atoms", span)))
    roots = atoms.roots(cut)
    if cut.rule == "tree" and not (job.is_one_group or job.has_vectors):
        _check_count(cut.n_clusters or 0, len(np.unique(roots)))
    own = atoms.labelled(cut, roots)
    others = (cut.at_sensitivity(each) for each in chosen)
    found = [own, *(own if each == cut else atoms.labelled(each) for each in others)]
    maps = {"keys": atoms.keys, "labels": np.column_stack([labels for labels, _ in found])}
    job["labels"].scratch.put(f"maps/{span}", maps)
    grains, rows = [], np.bincount(atoms.cases, atoms.sizes)
    for labels, table in reversed(found):
        cases = np.zeros(len(table["size"]) + 1, np.int64)
        cases[labels] = atoms.cases
        grains.append(list(levels.grain(table["size"], cases[:-1], rows)))
    more = _of_groups(job, tiles, cores, maps, table, cases[:-1], rows) if job.is_grouped else []
    job["labels"].put(part_name("clusters", span), table, *more, squeeze=job.is_grouped)
    return grains[::-1]


def _check_count(count: int, found: int) -> None:
    """With no vectors, neither gamma nor the gaps can make up for the tree."""
    if found < count:
        raise InputError(
            f"n_clusters is {count}, but the merge tree has only {found} clusters. Give the "
            "vectors too, or lower n_neighbors."
        )
    if found > count:
        raise InputError(
            f"n_clusters is {count}, but the graph has {found} parts that no link joins. "
            "Give the vectors too, or more neighbours."
        )


def _of_groups(
    job: Job, tiles: range, cores: Shares, maps: Record, table: Record, cases: Longs, rows: Longs
) -> list[Record]:
    """Add `group` to a table. Gives the columns that are looked up by label, and those by group."""
    own, (keys, rho) = groups.members(job, tiles.start).groups, cores.pooled().values()
    labels, table["group"] = maps["labels"][np.searchsorted(maps["keys"], keys), 0], own[cases]
    labels, rho = _densest(job, [{"keys": labels[labels >= 0], "rho": rho[labels >= 0]}]).values()
    by_label = {"center_row": table["center_row"], "core": tallies.medians(labels, rho, len(cases))}
    counts = np.bincount(cases, minlength=len(own))
    return [by_label, {"group": own, "rows": rows.astype(np.int64), "clusters": counts}]


def _places(job: Job, tile: int, maps: Record) -> tuple[Longs, Longs]:
    """Where a tile's atoms are among those of its span, and which of them each point is in."""
    own = job["labels"].scratch.get(f"tally/{tile}", 1)
    return np.searchsorted(maps["keys"], np.asarray(own["keys"])), own["codes"].astype(np.intp)


def _label(
    job: Job, tile: int, span: int, firsts: Longs, cuts: list[int], keeps_atoms: bool, narrow: str
) -> None:
    folder, layout = job["labels"], job.tiling.layout.coarse
    places, codes = _places(job, tile, maps := folder.scratch.get(f"maps/{span}"))
    own = maps["labels"][places][:, cuts]
    labels = np.where(own < 0, -1, own + firsts).astype(narrow).take(codes, axis=0)
    folder.write("point_labels", tile, labels[:, 0].astype(np.int32), layout)
    if len(cuts) > 1:
        folder.write("point_levels", tile, labels[:, 1:], layout)
    if keeps_atoms:
        kind = np.min_scalar_type(len(maps["keys"]))
        folder.write("point_atoms", tile, places.astype(kind).take(codes), layout)
    if not job.is_inner:
        unshuffle.send_back(job, folder.scratch, unshuffle.TILES, tile, {"labels": labels})


def _block(job: Job, block: int, values: unshuffle.Values) -> int:
    labels, layout = values["labels"], job.row_layout.coarse
    job["labels"].write_out("labels", block, labels[:, 0].astype(np.int64), layout)
    if labels.shape[1] > 1:
        job["labels"].write_out("levels", block, labels[:, 1:], layout)
    return int((labels[:, 0] < 0).sum())
