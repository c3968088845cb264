"""A graph that the user brings, with the vectors and without them."""

from pathlib import Path

import dask.array
import h5py
import numpy as np
import pytest
import scipy.sparse
import scipy.spatial
import zarr
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors, kneighbors_graph

from sktdpc_scale import SKTDPC, InputError, cluster, open_result
from sktdpc_scale.io import given_graph
from tests.helpers import arrays, assert_identical, blobs, invoke, same_partition, vectors

X = vectors(900).astype(float)
D, I = NearestNeighbors(n_neighbors=17).fit(X).kneighbors(X)  # noqa: E741
MATRIX = kneighbors_graph(X, 16, mode="distance")


@pytest.fixture(scope="module")
def exact():
    return cluster(X)


@pytest.fixture(scope="module")
def alone():
    return cluster(None, graph=(I, D))


def saved(save, path, *arguments, **members):
    save(path, *arguments, **members)
    return path


def in_h5ad():
    with h5py.File("cells.h5ad", "w") as file:
        group = file.create_group("obsp/distances")
        group.attrs.update({"encoding-type": "csr_matrix", "shape": MATRIX.shape})
        group.update({name: getattr(MATRIX, name) for name in ("data", "indices", "indptr")})
    return "cells.h5ad/obsp/distances"


def padded(array, value):
    return np.pad(array, ((0, 0), (0, 3)), constant_values=value)


FORMS = {
    "without its own index": lambda: (I[:, 1:], D[:, 1:]),
    "as faiss returns it": lambda: (padded(D, 3.4e38), padded(I, -1)),
    "as UMAP returns it": lambda: (padded(I, -1).astype(np.int32), padded(D, np.inf), object()),
    "as SciPy pads it": lambda: (padded(I, len(X)), padded(D, np.inf)),
    "in no order, and twice": lambda: (np.hstack([I[:, ::-1], I]), np.hstack([D[:, ::-1], D])),
    "longer": lambda: scipy.spatial.KDTree(X).query(X, 30)[::-1],
    "lists": lambda: (I.tolist(), D.tolist()),
    "lazy": lambda: (dask.array.from_array(I, 400), zarr.array(D)),
    "CSR": lambda: MATRIX,
    "CSC": lambda: scipy.sparse.csc_array(MATRIX),
    "sparse .npz": lambda: saved(scipy.sparse.save_npz, "g.npz", MATRIX.tocoo()),
    ".npz": lambda: Path(saved(np.savez, "g.npz", indices=I, distances=D)),
    "two .npy": lambda: f"{saved(np.save, 'i.npy', I)},{saved(np.save, 'd.npy', D)}",
    "Zarr": lambda: saved(zarr.save_group, "g.zarr", indices=I, distances=D),
    ".h5ad": in_h5ad,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same(form, exact, alone):
    graph = FORMS[form]()
    np.testing.assert_array_equal(cluster(X, graph=graph).rho, exact.rho)
    result = cluster(None, graph=graph)
    np.testing.assert_allclose(result.rho, alone.rho, rtol=1e-12)
    np.testing.assert_array_equal(result.labels, alone.labels)


@pytest.mark.parametrize("columns", [2, 24])
def test_our_own_graph_gives_the_exact_result_but_for_the_fallback_points(columns, monkeypatch):
    monkeypatch.setattr(given_graph, "_PART_LINKS", 3000)
    data, weights = X[np.arange(1100) % 900, :columns], np.arange(1100) % 50 > 0
    exact = cluster(data, weights=weights)
    given = cluster(data, weights=weights, graph=exact.graph() * 7, probes=1, tile_size=200)
    assert (given.graph() != exact.graph()).nnz == 0
    found, true = arrays(given), arrays(exact)
    np.testing.assert_array_equal(found["rho"], true["rho"])
    listed = (true["delta"] == 0) | (exact.graph()[np.arange(1100), true["parent"]].A1 > 0)
    assert listed.mean() > 0.9
    for name in ("delta", "parent"):
        np.testing.assert_array_equal(found[name][listed], true[name][listed])
    assert (given.summary["graph"], exact.summary["graph"]) == ("given", "exact")


@pytest.mark.parametrize("options", [{"columns": [0, 1], "period": 9}, {"probes": 10**6}])
def test_with_the_vectors_a_short_list_is_searched_for(options):
    exact = cluster(X, **{name: options[name] for name in options if name != "probes"})
    indices = exact.graph().indices.reshape(-1, 16).copy()
    indices[::3, 5:], indices[0] = -1, -1
    assert_identical(cluster(X, graph=(indices, None), tile_size=250, **options), exact)


def test_a_poor_graph_is_used_as_it_is_and_its_recall_says_so():
    poor = scipy.spatial.KDTree(X).query(X, 33)[1][:, ::2]
    result = cluster(X, graph=(poor, None))
    assert result.summary["recall"] == 0.5
    assert set(result.graph()[5].indices) == set(poor[5, 1:])
    np.testing.assert_array_equal(result.predict(X[:50]), result.labels[:50])


def test_whole_distances_are_not_taken_for_indices(exact):
    for graph in (I, (9 * D).astype(np.int32)), ((9 * D).astype(np.int32), I), (I * 1.0, D):
        np.testing.assert_array_equal(cluster(X, graph=graph).rho, exact.rho)


def test_k_follows_the_graph():
    assert cluster(X, graph=(I[:, :11], D[:, :11])).summary["n_neighbors"] == 10
    with pytest.warns(UserWarning, match="lowered from 30 to 16"):
        cluster(X, graph=MATRIX, n_neighbors=30)
    np.testing.assert_array_equal(
        cluster(X, graph=MATRIX, n_neighbors=5).rho, cluster(X, n_neighbors=5).rho
    )


def test_without_the_vectors_a_local_peak_has_no_parent(exact, alone):
    found, true = arrays(alone), arrays(exact)
    peaks = found["parent"] < 0
    assert peaks.sum() == exact.summary["n_fallback"]
    assert np.isinf(found["delta"][peaks]).all()
    np.testing.assert_array_equal(found["parent"][~peaks], true["parent"][~peaks])
    np.testing.assert_allclose(found["delta"][~peaks], true["delta"][~peaks])
    assert same_partition(found["labels"], true["labels"])
    assert list(alone.clusters)[:3] == ["label", "center_row", "size"]
    assert alone.summary["columns"] == []


def test_without_the_vectors_no_tiling_or_worker_changes_it(alone, client):
    assert_identical(cluster(None, "s", graph=(I, D), tile_size=200), alone)
    assert_identical(cluster(X, "t", graph=(I, D), tile_size=400), cluster(X, graph=(I, D)))


def test_without_the_vectors_rows_at_distance_0_are_copies():
    data = np.vstack([blobs(600), blobs(600)[:50], np.full((40, 2), 60.0)])
    result, true = cluster(None, graph=scipy.spatial.KDTree(data).query(data, 17)), cluster(data)
    np.testing.assert_allclose(result.rho[:650], true.rho[:650])
    assert result.summary["n_points"] == 601
    assert adjusted_rand_score(result.labels.compute(), true.labels.compute()) == 1


def test_without_the_vectors_a_row_with_no_neighbours_is_noise():
    indices = I.copy()
    indices[4], indices[5, 3:] = -1, -1
    result = cluster(None, graph=(indices, D))
    assert np.flatnonzero(result.labels.compute() < 0).tolist() == [4]
    assert result.rho[5].compute() == pytest.approx(1 / (D[5, 1] + 15 * D[5, 2]))
    assert result.graph().getnnz(axis=1)[3:6].tolist() == [16, 0, 2]
    assert result.recut(max_gap=100).summary["n_noise"] == 1


def test_without_the_vectors_a_count_cuts_the_tree_and_the_rest_says_what_it_lacks(alone):
    assert (
        alone.recut(n_clusters=3).n_clusters
        == cluster(None, graph=MATRIX, n_clusters=3).n_clusters
        == 3
    )
    apart = kneighbors_graph(blobs(300), 16, mode="distance")
    for message, use in {
        "new rows have no distance": lambda: alone.predict(X),
        "no map": lambda: alone.plot.map(),
        "no delta": lambda: alone.recut(center_rule="paper"),
        "pca needs the vectors": lambda: cluster(None, graph=MATRIX, pca=2),
        "3 parts that no link joins": lambda: cluster(None, graph=apart, n_clusters=2),
        "needs its distances": lambda: cluster(None, graph=(I, None)),
        "look like similarities": lambda: cluster(None, graph=(I, 1 / (1 + D))),
        "row 0 has the distance -": lambda: cluster(None, graph=(I, -D)),
        "nothing to cluster": lambda: cluster(None),
    }.items():
        with pytest.raises(InputError, match=message):
            use()


def changed(array, value):
    array = array.astype(np.result_type(array, value))
    array[7, 3] = value
    return array


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ((I, D[:, :5]), r"shape \(rows, k\), not \(900, 17\) and \(900, 5\)"),
        ((I.ravel(), D.ravel()), r"shape \(rows, k\)"),
        ((I[:400] % 400, D[:400]), "400 rows in the graph, and 900 in the array"),
        ((changed(I, 900), D), "row 7 has the index 900, and the rows go from 0 to 899"),
        ((changed(I, -2), D), "row 7 has the index -2"),
        ((changed(I, 0.5), D), "row 7 has the index 0.5, which is no whole number"),
        ((I, changed(D, np.nan)), "row 7 has the distance NaN"),
        ((I * 0 - 1, D), "no row has a neighbour"),
        (([[1, 2], [0]], None), "Pad them with -1"),
        (MATRIX[:, :50], r"must be \(rows, rows\), not \(900, 50\)"),
        ({"idx": I, "dist": D}, 'needs the arrays "indices" and "distances".*"dist", "idx"'),
    ],
)
def test_a_bad_graph_is_refused_before_anything_is_written(graph, message):
    with pytest.raises(InputError, match=message):
        cluster(X, "s", graph=graph)
    assert not Path("s").exists()


def test_a_store_knows_its_graph_by_content(writes, alone):
    scipy.sparse.save_npz("g.npz", MATRIX)
    assert "900 rows, k=16, given graph" in invoke("run", "--graph", "g.npz", "--store", "s")
    cut = open_result("s").recut(sensitivity=2, name="a")
    writes.clear()
    cluster(None, "s", graph="g.npz")
    assert writes == []
    next(Path("s").glob("*/graph-*/rho/c/0")).unlink()
    with pytest.warns(UserWarning, match="'a' is damaged.*another graph"):
        doubled = cluster(None, "s", graph=MATRIX * 2)
    np.testing.assert_allclose(doubled.rho * 2, alone.rho)
    cluster(None, "s", graph=MATRIX, n_neighbors=9)
    assert_identical(open_result("s", "a"), cut)
    np.save("i.npy", I)
    with pytest.raises(InputError, match="would change"):
        cluster(X, graph=("i.npy", None), output="i.npy")


def test_the_estimator_takes_one(exact):
    np.testing.assert_array_equal(SKTDPC(graph=(I, D)).fit(X).result_.rho, exact.rho)


def test_values_that_cannot_be_distances_are_refused():
    with pytest.raises(InputError, match="every value is 1, so it has links and no distances"):
        cluster(None, graph=kneighbors_graph(X, 16))
    with pytest.raises(InputError, match=r"fall along the lists.*similarities"):
        cluster(None, graph=(I[:, 1:], 1 / (1 + D[:, 1:])))


@pytest.mark.parametrize("rows", [np.arange(900)[::-1], np.r_[1:900, 0], np.r_[:99, 100:900, 99]])
def test_a_graph_of_other_rows_than_the_vectors_is_refused(rows):
    with pytest.raises(InputError, match="made from other rows"):
        cluster(X[rows], graph=(I, D))
