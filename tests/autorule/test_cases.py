"""A small group among others gets what a run on its rows alone gets."""

import numpy as np
import pytest

from scripts import datasets
from sktdpc_scale import cluster
from sktdpc_scale.autorule import merging
from tests.helpers import arrays, blobs, vectors


def assert_as_a_run(X, k=16, tile_size=None, **options):
    alone = cluster(X, n_neighbors=k, tile_size=tile_size, **options)
    others = np.vstack([X[::-1].round(), blobs(len(X), 2, X.shape[1])])
    keys = np.arange(3).repeat(len(X))[:, None]
    rows = np.hstack([np.vstack([X, others]), keys])
    among = cluster(rows, by=[X.shape[1]], n_neighbors=k, tile_size=8 * len(X), **options)
    for ours, theirs in (alone, among), (alone.recut(noise=True), among.recut(noise=True)):
        found = arrays(theirs)
        for name, expected in arrays(ours).items():
            np.testing.assert_array_equal(found[name][: len(X)], expected, name)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(24))
def test_it_equals_a_run_with_copies_far_groups_and_few_rows(seed):
    rng = np.random.default_rng(seed)
    n, columns = [1, 2, 5, 16, 17, 60, 300, 700][seed % 8], int(rng.choice([1, 2, 3, 8, 20]))
    X = blobs(n, 4, columns, seed)
    if seed % 3 == 1:
        X = X.round().repeat(rng.integers(1, 9, n), axis=0)
    if seed % 3 == 2:
        far = rng.normal(size=(rng.integers(2, 9), columns)) / 10 + 99
        X = np.vstack([X, far, np.full((9, columns), -99.0)])
    assert_as_a_run(X, int(rng.choice([3, 8, 16])))


def test_it_equals_a_run_that_steps_far_takes_votes_or_wraps():
    assert_as_a_run(datasets.blobs(20_000, apart=3, side=25)[0], tile_size=5000)
    assert_as_a_run(vectors(2000, 12, 17) + vectors(2000, 1, 17, seed=1), tile_size=700)
    assert_as_a_run(blobs(900) % 20, period=20)


def test_votes_are_guarded_alike_where_the_basins_are_in_many_parts(monkeypatch):
    monkeypatch.setattr(merging, "table_rows", lambda job: 30)
    assert_as_a_run(vectors(1500, 12, 17) + vectors(1500, 1, 17, seed=1), k=8, tile_size=500)


def test_a_broad_look_is_the_same_for_any_tiles_parts_and_order(shared, monkeypatch):
    X = datasets.trials().overlapping(2, 5000, 3.1)[0]
    result = cluster(X)
    cuts = np.array([result.recut(sensitivity=s).labels.compute() for s in (1e-6, 0.5, 1, 3, 30)])
    assert (cuts[0].max(), cuts[2].max()) == (0, 3)
    assert np.unique(cuts, axis=1).shape[1] == cuts[-1].max() + 1
    np.testing.assert_array_equal(cluster(X[::-1]).labels[::-1], cuts[2])
    monkeypatch.setattr(merging, "table_rows", lambda job: 300)
    assert_as_a_run(X, tile_size=3000)
