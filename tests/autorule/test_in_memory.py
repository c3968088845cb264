import numpy as np
import pytest

from scripts import datasets
from sktdpc_scale import cluster
from sktdpc_scale.autorule import in_memory, merging
from sktdpc_scale.autorule.network import load
from sktdpc_scale.geometry.metric import Metric
from tests.helpers import arrays, blobs, vectors


def assert_as_a_run(X, k=16, metric=None, **options):
    result, (surveyed, point) = (
        cluster(X, n_neighbors=k, **options),
        in_memory.survey_rows(X, k, metric),
    )
    heads, context = in_memory.heads_of(in_memory.merge_tree(surveyed)), surveyed.context
    shapes = in_memory.shapes_of(surveyed.fit, context.k, context.dimension)
    noise, _ = in_memory.noise_of(surveyed.fit, surveyed.levels, heads, shapes, load("noise"))
    np.testing.assert_array_equal(noise[point], result.recut(noise=True).labels < 0)
    expected = arrays(result)
    for name, found in in_memory.cluster_points(X, k, metric)._asdict().items():
        np.testing.assert_array_equal(found, expected[name], name)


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
    assert_as_a_run(datasets.blobs(40_000, apart=3, side=25)[0], tile_size=9000)
    assert_as_a_run(vectors(2000, 12, 17) + vectors(2000, 1, 17, seed=1), tile_size=700)
    assert_as_a_run(blobs(900) % 20, metric=Metric(np.full(2, 20.0), 0.0, True), period=20)


def test_votes_are_guarded_alike_where_the_basins_are_in_many_parts(monkeypatch):
    monkeypatch.setattr(merging, "table_rows", lambda job: 60)
    assert_as_a_run(vectors(1500, 12, 17) + vectors(1500, 1, 17, seed=1), k=8, tile_size=500)
