"""Kinds of input that have broken other clustering tools."""

import dask.array
import numpy as np
import pandas
import pytest

from sktdpc_scale import InputError, cluster
from sktdpc_scale.store.backends import MemoryBackend
from sktdpc_scale.store.folder import Folder
from sktdpc_scale.tiling.job import Tiling, layout_for
from tests.helpers import arrays, assert_exact, assert_identical, blobs, same_partition
from tests.reference import brute_force, euclidean


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def check(X, k=16, n_clusters=2, **options):
    expected = brute_force(X, k)
    result = cluster(X, n_neighbors=k, center_rule="gamma", n_clusters=n_clusters, **options)
    assert_exact(result, expected, expected.top(n_clusters))
    return result


def test_more_copies_than_neighbours_get_a_finite_density_and_one_label(rng):
    X = rng.permutation(np.vstack([np.ones((60, 2)), rng.normal(size=(40, 2))]))
    result = check(X, k=5)
    assert np.isfinite(arrays(result)["rho"]).all()
    for cut in (result, result.recut()):
        assert len(set(arrays(cut)["labels"][(X == 1).all(axis=1)])) == 1


def test_a_million_equal_rows_are_one_point():
    result = cluster(np.full((1_000_000, 2), 3.5))
    found = arrays(result)
    assert (result.n_clusters, result.summary["n_points"]) == (1, 1)
    assert (found["rho"] == 1).all()
    assert not found["delta"].any()
    assert not found["labels"].any()
    assert found["parent"][0] == -1
    assert not found["parent"][1:].any()


def test_a_million_rows_of_twenty_values_are_exact(rng):
    values, which = rng.normal(size=(20, 2)), rng.integers(0, 20, 1_000_000)
    found = arrays(cluster(values[which]))
    firsts = np.unique(which, return_index=True)[1]
    gaps = np.array([euclidean(values, value) for value in values]) + np.diag([np.inf] * 20)
    rho = np.bincount(which) / 16 / gaps.min(axis=1)
    to_denser = np.where(rho > rho[:, None], gaps, np.inf)
    parent = firsts[which]
    parent[firsts] = np.where(rho == rho.max(), -1, firsts[to_denser.argmin(axis=1)])
    np.testing.assert_array_equal(found["rho"], rho[which])
    np.testing.assert_array_equal(found["parent"], parent)
    assert np.count_nonzero(found["delta"]) == 20


def test_negative_zero_is_a_copy_of_zero():
    assert check(np.array([[0.0], [-0.0], [1.0], [3.0]]), k=1).summary["n_points"] == 3


def test_a_chain_as_long_as_the_input_is_followed():
    x = np.cumsum(1.0002 ** np.arange(50_000))
    result = cluster(x, center_rule="gamma", n_clusters=1, tile_size=3000)
    found = arrays(result)
    np.testing.assert_array_equal(found["parent"][20:], np.arange(19, 49_999))
    np.testing.assert_array_equal(found["delta"][20:], np.diff(x)[19:])
    assert not found["labels"].any()
    assert result.recut().n_clusters == 1


def test_large_offsets_lose_no_digits(rng):
    check((rng.uniform(-100, 100, (500, 2)) + np.array([500_000, 5_000_000])).astype(np.float32))
    check(1_700_000_000 + rng.integers(0, 5000, (500, 1)))


@pytest.mark.parametrize("tile_size", [12, 100, None])
def test_ties_are_exact(rng, tile_size):
    check(np.indices((40, 40)).reshape(2, -1).T, tile_size=tile_size and tile_size * 3)
    check(rng.integers(0, 2, (200, 9)), tile_size=tile_size)


@pytest.mark.parametrize(
    "cut", [{}, {"center_rule": "gamma", "n_clusters": 5}, {"center_rule": "paper"}]
)
def test_shuffling_keeps_the_partition(rng, cut):
    X, order = blobs(3000, 5) / [1, 1.1], rng.permutation(3000)
    labels = arrays(cluster(X, **cut))["labels"]
    assert same_partition(labels[order], arrays(cluster(X[order], tile_size=400, **cut))["labels"])


@pytest.mark.parametrize("k", [3, 16])
def test_a_far_sparse_clump_finds_its_parent_in_the_blob(rng, k):
    X = np.vstack([rng.normal(size=(300, 2)), rng.normal(size=(5, 2)) + 100])
    found = arrays(check(X, k, tile_size=20))
    assert 0 <= found["parent"][300 + found["rho"][300:].argmax()] < 300


def test_no_rows_is_an_error():
    with pytest.raises(InputError, match="0 rows"):
        cluster(np.empty((0, 2)))


@pytest.mark.parametrize("n", [1, 2, 16])
def test_few_rows_lower_k(rng, n):
    with pytest.warns(UserWarning, match=f"lowered from 16 to {n - 1}"):
        result = check(rng.normal(size=(n, 2)), n_clusters=1)
    assert result.recut(noise=True).n_clusters == result.recut(center_rule="paper").n_clusters == 1


@pytest.mark.parametrize("columns", [1, 100, 128, 768])
def test_any_number_of_columns_is_exact(rng, columns):
    check(rng.normal(size=(150, columns)), tile_size=70)


def test_dask_arrays_of_unknown_or_empty_blocks_equal_numpy():
    X = blobs(900)
    lazy = dask.array.from_array(X, chunks=((300, 0, 0, 599, 1, 0), (1, 1)))
    assert_identical(cluster(lazy, tile_size=64), cluster(X))
    assert_identical(cluster(lazy[lazy[:, 0] > 1]), cluster(X[X[:, 0] > 1]))


@pytest.mark.parametrize(
    "form", ["memmap", "fortran", ">f8", ">i4", "uint8", "bool", "float16", "strided"]
)
def test_the_form_of_an_array_does_not_matter_and_it_is_not_changed(rng, form):
    X = rng.integers(0, 2 if form == "bool" else 200, (300, 6)).astype(float)
    np.save("x.npy", X)
    special = {
        "memmap": np.load("x.npy", "r"),
        "fortran": np.asfortranarray(X),
        "strided": X.repeat(2, 1)[:, ::2],
    }
    given = special[form] if form in special else X.astype(form)
    np.save("given.npy", given)
    for source in (given, "given.npy"):
        assert_identical(cluster(source, scale="minmax", tile_size=64), cluster(X, scale="minmax"))
    np.testing.assert_array_equal(given, X)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_the_first_missing_value_is_named(bad):
    X = blobs(2000)
    X[[700, 1900], [1, 0]] = bad
    with pytest.raises(InputError, match="row 700, column 1"):
        cluster(X, tile_size=64)


def test_skipped_rows_keep_their_place():
    X = blobs(1000)
    X[256:600, 0], X[[0, 999], 1] = np.nan, np.inf
    used = np.flatnonzero(np.isfinite(X).all(axis=1))
    result, clean = cluster(X, missing="skip", tile_size=64), cluster(X[used])
    found, expected = arrays(result), arrays(clean)
    expected["parent"] = np.where(expected["parent"] < 0, -1, used[expected["parent"]])
    for name, filler in {"labels": -1, "parent": -1, "rho": np.nan, "delta": np.nan}.items():
        np.testing.assert_array_equal(found[name][used], expected[name])
        np.testing.assert_array_equal(np.delete(found[name], used), filler)
    np.testing.assert_array_equal(result.center_indices, used[clean.center_indices])
    assert (result.summary["n_skipped"], result.summary["n_noise"]) == (346, 0)


def test_thresholds_that_no_row_meets_give_one_cluster():
    with pytest.warns(UserWarning, match="No row meets"):
        assert cluster(blobs(100), rho_min=1e9, delta_min=1e9).n_clusters == 1


def test_more_clusters_than_points_is_an_error_with_both_numbers():
    with pytest.raises(InputError, match=r"is 31.* 30 distinct"):
        cluster(blobs(30).repeat(3, axis=0), n_clusters=31)


@pytest.mark.parametrize("size", [1e200, 1e-200, 1e-160, 1e305])
def test_extreme_magnitudes_advise_scaling_and_then_work(size):
    X = blobs(200)
    with pytest.raises(InputError, match="scale="):
        cluster(X * size)
    for scale in ("minmax", "standard"):
        scaled, plain = (arrays(cluster(each, scale=scale)) for each in (X * size, X))
        np.testing.assert_array_equal(scaled["parent"], plain["parent"])
        np.testing.assert_allclose(scaled["rho"], plain["rho"], rtol=1e-10)


def test_a_far_outlier_is_exact():
    check(np.vstack([blobs(300), [[1e15, -1e12]]]), tile_size=40)


@pytest.mark.parametrize("scale", ["none", "minmax", "standard"])
def test_a_constant_column_changes_nothing(scale):
    X = blobs(300)
    assert_identical(cluster(np.insert(X, 1, 0.1, axis=1), scale=scale), cluster(X, scale=scale))


def test_swapped_coordinates_are_named(rng):
    tokyo = rng.normal([139.7, 35.7], 0.01, (50, 2))
    with pytest.raises(InputError, match=r"column 0: 139\.\d+ is not a latitude.*swapped"):
        cluster(tokyo, metric="haversine")
    with pytest.raises(InputError, match=r'column "lon".*swapped'):
        cluster(
            pandas.DataFrame(tokyo, columns=["lon", "lat"]), metric="haversine", columns="lon,lat"
        )


def test_the_date_line_and_the_poles_split_no_cluster(rng):
    x, y = rng.normal(size=(2, 2000))
    across = np.column_stack([y, x % 360 - 180])
    around = np.column_stack([90 - np.hypot(x, y), np.degrees(np.arctan2(y, x))])
    for X in (across, around):
        assert cluster(X, metric="haversine", tile_size=300).n_clusters == 1
    same = np.array([[90, 0], [90, 77], [10, 180], [10, -180], [20, 350], [20, -10]])
    assert cluster(same, metric="haversine", n_neighbors=2).summary["n_points"] == 3


def test_a_zero_row_has_no_cosine():
    X = blobs(600)
    X[411] = 0
    with pytest.raises(InputError, match="Row 411 is all zeros"):
        cluster(X, metric="cosine", tile_size=64)


def test_ids_and_offsets_pass_32_bits():
    layout, tile = layout_for(1 << 18, 2), 40_000
    tiling = Tiling(layout, np.full(tile + 1, 20_000), None, None, layout, None)
    ids = tiling.ids(tile, np.array([2], np.int32))
    assert ids[0] == tile * 2**18 + 2 * layout.chunk > 2**33
    folder = Folder(MemoryBackend(), "stage")
    folder.write("parent", tile, tiling.ids(tile), layout)
    np.testing.assert_array_equal(folder.take("parent", ids, layout), ids)
