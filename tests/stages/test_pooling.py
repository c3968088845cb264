"""Pooling in rounds gives what one task would, whatever is asked for."""

import numpy as np
import pandas
import pytest

from sktdpc_scale import cluster
from sktdpc_scale.stages import tile, transform
from sktdpc_scale.store.backends import LocalBackend
from sktdpc_scale.tiling import pooling
from tests.helpers import assert_identical, blobs, shop, vectors

X = blobs(3000, 4)
FRAME = pandas.DataFrame(X, columns=["x", "y"])
KEYS = np.random.default_rng(0).integers(2500, size=len(X))
CASES = {
    "cut": (X, {"noise": True, "max_gap": 0.3, "stability": 1, "summarize": "0:mean,1:max"}),
    "gamma": (X, {"center_rule": "gamma", "n_clusters": 4, "scale": "standard"}),
    "table": (shop(3000)[0], {}),
    "wide": (vectors(3000), {"graph": "approximate"}),
    "keys": (FRAME.assign(k=KEYS, m=KEYS % 7 + X[:, 0] % 1), {"by": "k", "mass": "m"}),
    "sorted keys": (FRAME.assign(k=np.sort(KEYS).astype(str)), {"by": "k", "summarize": "x:sum"}),
    "large groups": (FRAME.assign(k=KEYS % 12 // 2 * (KEYS % 2)), {"by": "k", "n_jobs": 1}),
}


@pytest.mark.reads_back
@pytest.mark.parametrize("case", CASES)
def test_few_records_at_a_time_give_the_same_result_and_replace_no_file(case, monkeypatch):
    (rows, options), written, write = CASES[case], {}, LocalBackend.write
    monkeypatch.setattr(transform, "_RANGE_VALUES", 256)
    monkeypatch.setattr(tile, "_MOST_PIECES", 4)
    for module in pooling, tile:
        monkeypatch.setattr(module, "FAN_IN", 2)

    def once(self, key, blobs, durable=False):  # Workers remember files by their names.
        content = b"".join(blobs)
        assert key.endswith("zarr.json") or written.setdefault(key, content) == content, key
        write(self, key, blobs, durable)

    monkeypatch.setattr(LocalBackend, "write", once)
    tiled = cluster(rows, "s", tile_size=120, **options)
    whole = cluster(rows, **options)
    assert_identical(tiled, whole)
    assert tiled.clusters.equals(whole.clusters)


def test_ids_follow_alike(monkeypatch):
    def ids(store, **options):
        cluster(X, store, **options)
        cluster(X[::2], store, follow=store, overwrite=True, **options)
        return cluster(X[::2], store, n_clusters=2, **options).changes

    whole = ids("a")
    monkeypatch.setattr(pooling, "FAN_IN", 2)
    assert ids("b", tile_size=300).equals(whole)
