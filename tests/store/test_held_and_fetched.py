"""What a process keeps in memory changes the traffic with the store, and never a result."""

import collections
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from scripts import datasets
from sktdpc_scale import InputError, cluster
from sktdpc_scale.engine import plan
from sktdpc_scale.store import pages
from sktdpc_scale.store.backends import LocalBackend, MemoryBackend
from sktdpc_scale.store.folder import Folder, Layout
from sktdpc_scale.store.remote import RemoteBackend
from tests.helpers import assert_identical, blobs

OPTIONS = {"tile_size": 500, "noise": True, "max_gap": 1, "levels": True}


def content(store):
    """Without what names the run."""
    found = {}
    for path in filter(Path.is_file, Path(store).glob("run-*/*/*/c/**/*")):
        data, stage = path.read_bytes(), path.parts[2].partition("-")[0]
        found[stage, *path.parts[3:]] = data[int.from_bytes(data[:8], "little") :]
    return found


@pytest.mark.parametrize("columns", [2, 5, 20])
def test_a_store_is_the_same_whether_all_some_or_nothing_is_held(columns, monkeypatch, writes):
    X, scratch = blobs(3000, columns=columns).round(1), []
    monkeypatch.setattr(plan, "_HELD_FLOOR_BYTES", 200_000)
    for name, share, most in ("all", 99, 1 << 32), ("some", 0, 1 << 32), ("none", 0, 0):
        monkeypatch.setattr(plan, "_MOST_HELD_BYTES", most)
        monkeypatch.setattr(plan, "_HELD_OVER_DISK", share)
        writes.clear()
        cluster(X, name, **OPTIONS)
        scratch.append(sum("/scratch/" in key and "/done" not in key for key in writes))
    assert 0 == scratch[0] < scratch[1] < scratch[2]
    assert content("all")
    assert content("all") == content("some") == content("none")


def test_nothing_is_held_that_the_memory_limit_has_no_room_for(monkeypatch):
    monkeypatch.setattr(plan, "_MOST_HELD_BYTES", 1 << 32)
    X = np.broadcast_to(0.0, (10**7, 2))
    tight, roomy = (cluster(X, dry_run=True, memory_limit=n, n_jobs=2) for n in ("1GB", "4GB"))
    assert tight["memory"] <= 1e9 < roomy["memory"] - roomy["disk"] < 3e9


def test_two_columns_need_no_more_disk_than_the_100_bytes_a_row_that_they_ask_for(monkeypatch):
    monkeypatch.setattr(plan, "_MOST_HELD_BYTES", 0)
    monkeypatch.setattr("sktdpc_scale.stages.tile._MOST_CHILDREN", 2)  # For a shuffle in levels.
    X, sizes, write = blobs(440_000, 9), [], LocalBackend.write

    def measured(self, key, *arguments, **options):
        write(self, key, *arguments, **options)
        sizes.append(self.size(key.split("/")[0]))

    monkeypatch.setattr(LocalBackend, "write", measured)
    asked = cluster(X, "s", dry_run=True)["disk"]
    cluster(X, "s", tile_size=131_072, n_jobs=1)
    assert list(Path("s").rglob("run1-*"))
    assert max(sizes) <= asked == 100 * len(X) + 3_000_000


@pytest.mark.parametrize("seed", range(5))
def test_pages_give_the_bytes_of_any_range_within_their_room(seed):
    rng, room, kept = np.random.default_rng(seed), 85 * 64, pages.Pages()
    files = [rng.bytes(size) for size in rng.integers(1, 900, 12)]
    asked = rng.integers(0, [12, 1000, 150], (3000, 3)).tolist()

    def is_right(number, start, length):
        start, data = start * (start > 100), files[number]
        found = kept.read(number, start, start + length + 1, lambda a, b: data[a:b], room)
        return found == data[start : start + length + 1] and kept._items.currsize <= 2 * room

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(is_right, *zip(*asked, strict=True)))
    assert kept._items.currsize <= room


def test_pages_are_fetched_only_for_reads_that_follow_each_other():
    def requests(starts):
        kept, made = pages.Pages(), []
        for start in starts:
            kept.read(
                "f", start, start + 100, lambda a, b: made.append(b - a) or bytes(b - a), 85_000
            )
        return made

    assert requests(range(100, 3000, 100)) == [100, 1000, 1000, 1000]
    assert requests(range(100, 20_000, 5000)) == [100] * 4


@pytest.mark.slow
def test_a_tile_takes_few_reads_on_s3(s3, monkeypatch):
    monkeypatch.setattr(plan, "_MOST_HELD_BYTES", 0)
    monkeypatch.setattr(pages, "_WHOLE_FILES", 1 << 40)  # As if others had written every file.
    X, reads, fetch = blobs(12_000), collections.Counter(), RemoteBackend._fetch
    monkeypatch.setattr(
        RemoteBackend, "_fetch", lambda self, key, *at: reads.update([key]) or fetch(self, key, *at)
    )
    result = cluster(X, "s3://bucket/few-reads", storage_options=s3, tile_size=2000)
    shuffled = [n for key, n in reads.items() if "/back/" in key or "scratch/private/run" in key]
    assert 0 < max(shuffled) <= 4 < result.summary["n_tiles"]
    assert reads.total() <= 200 * result.summary["n_tiles"]
    assert_identical(result, cluster(X))


def test_values_that_do_not_fit_their_narrow_type_are_never_stored():
    folder = Folder(MemoryBackend(), "a")
    with pytest.raises(OverflowError, match="do not fit int8"):
        folder.write("rest", 0, np.array([1, 200]), Layout(32, 32), np.int8)


@pytest.mark.reads_back
@pytest.mark.parametrize(
    "shape",
    [
        (60_000, 1),
        (40_000, 6),
        *(
            pytest.param(s, marks=pytest.mark.slow)
            for s in [(400_000, 6), (60_000, 12), (50_000, 32)]
        ),
    ],
)
def test_rows_with_no_structure_need_no_more_disk_than_the_plan_has(shape, monkeypatch):
    X, sizes, write = np.random.default_rng(0).random(shape), [], LocalBackend.write

    def measured(self, key, *arguments, **options):
        write(self, key, *arguments, **options)
        sizes.append(self.size(key.split("/")[0]) if "/basins-" in key else 0)

    monkeypatch.setattr(LocalBackend, "write", measured)
    asked = cluster(X, "s", dry_run=True, memory_limit="500MB", n_jobs=1)["disk"]
    cluster(X, "s", memory_limit="500MB", n_jobs=1)
    assert asked / 3 < max(sizes) <= asked


def test_a_view_that_the_disk_cannot_hold_is_refused_before_it_is_written(monkeypatch):
    X, free = (blobs(20_000) * [1, 0.05]).round(1), iter([10**9] * 2 + [10**5])
    monkeypatch.setattr("shutil.disk_usage", lambda _: types.SimpleNamespace(free=next(free)))
    with pytest.raises(InputError, match="to look past the rounding"):
        cluster(X, "s")


@pytest.mark.slow
def test_the_plan_knows_when_cells_will_shorten_the_search():
    cells, even = datasets.populations(250_000), np.random.default_rng(0).random((250_000, 32))
    short, long = (cluster(X, dry_run=True, n_jobs=1)["most_seconds"] for X in (cells, even))
    assert 14 / 3 < short < 14 * 3 < long
