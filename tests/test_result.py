import gc
import html
import os
import pickle
import subprocess
import sys
import tempfile

import dask
import dask.array
import numpy as np
import pandas
import pytest
import zarr

from sktdpc_scale import InputError, cluster, open_result
from sktdpc_scale.engine import cuts
from sktdpc_scale.store.backends import LocalBackend
from tests.helpers import NAMES, arrays, assert_identical, blobs, files
from tests.reference import brute_force, euclidean, haversine

X = blobs(3000, 4)


def refuse_to_compute(*_, **__):
    raise AssertionError("a lazy call computed")


def test_arrays_frames_and_predictions_are_lazy():
    result = cluster(X)
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = [
            *(getattr(result, name) for name in NAMES),
            result.predict(dask.array.from_array(X)),
        ]
        frame = result.to_dataframe()
    assert all(isinstance(array, dask.array.Array) and array.shape == (3000,) for array in lazy)
    assert list(frame.columns) == ["row", "label", "rho", "delta", "parent"]


def test_reading_ten_labels_touches_one_chunk(monkeypatch):
    labels, read, keys = cluster(X, store="s", tile_size=100).labels, LocalBackend.read, []
    monkeypatch.setattr(
        LocalBackend, "read", lambda self, key, *span: keys.append(key) or read(self, key, *span)
    )
    assert labels.npartitions > 10
    assert len(labels[:10].compute()) == 10
    assert [key.split("/", 2)[2] for key in keys] == ["labels/c/0"]


def test_a_temporary_folder_lives_as_long_as_its_arrays(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert (cluster(X), os.listdir())[1] == []
    monkeypatch.setattr(cuts, "_IN_MEMORY_BYTES", 0)
    result = cluster(X)
    labels, pickled = result.labels[5:], pickle.dumps(result)
    del result
    gc.collect()
    expected = labels.compute()
    assert len(os.listdir()) == 1
    del labels
    gc.collect()
    assert os.listdir() == []
    np.testing.assert_array_equal(pickle.loads(pickled).labels[5:], expected)


def test_save_keeps_a_result_and_overwrites_nothing():
    result = cluster(X).recut(center_rule="gamma", n_clusters=7)
    result.save("kept")
    assert_identical(open_result("kept"), result)
    assert_identical(open_result("kept").recut(), cluster(X, store="kept"))
    with pytest.raises(InputError, match="already holds"):
        result.save("kept")


@pytest.mark.filterwarnings("error")
def test_plain_zarr_reads_every_array():
    result = cluster(X, store="s", tile_size=500)
    root = zarr.open_group("s", mode="r")
    for name, values in arrays(result).items():
        np.testing.assert_array_equal(root[root.attrs["sktdpc"]["arrays"][name]][:], values)
    members = {path.split("/")[-1]: node for path, node in root.members(max_depth=None)}
    used = members["counts"][:] > 0
    np.testing.assert_array_equal(members["points"][:][used], X[members["rows"][:][used]])
    assert members["codes"][:].shape[1] == 16


@pytest.mark.parametrize(
    "cut",
    [
        {"center_rule": "gamma", "n_clusters": 9},
        {"center_rule": "paper"},
        {"delta_min": 1},
        {"sensitivity": 3, "noise": True},
        {"max_distance": 0.3},
    ],
)
def test_a_recut_equals_a_fresh_run_and_leaves_the_store_alone(cut):
    result = cluster(X, store="s", tile_size=700, min_cluster_size=5)
    before, fresh = files("s"), cluster(X, **cut)
    assert_identical(result.recut(**cut), fresh)
    assert result.recut(**cut).clusters.equals(fresh.clusters)
    assert files("s") == before


def test_a_named_cut_is_reached_by_its_name_alone():
    result = cluster(X, store="s")
    result.recut(n_clusters=2, name="../two")
    assert (open_result("s").n_clusters, open_result("s", cut="../two").n_clusters) == (4, 2)
    assert open_result("s", cut="../two").summary["settings"]["n_clusters"] == 2
    with pytest.raises(InputError, match=r"no cut named 'three'.*'../two'"):
        open_result("s", cut="three")
    with pytest.raises(InputError, match="n_neighbors"):
        result.recut(n_neighbors=5)


def test_a_read_only_store_can_be_recut(monkeypatch):
    cluster(X, store="s")
    root, real = os.path.abspath("s"), os.makedirs

    def refuse(path, *arguments, **options):  # File modes would not stop root.
        if str(path).startswith(root):
            raise PermissionError(13, "Permission denied")
        return real(path, *arguments, **options)

    monkeypatch.setattr(os, "makedirs", refuse)
    assert open_result("s").recut(n_clusters=2).n_clusters == 2
    with pytest.raises(InputError, match="Cannot write"):
        open_result("s").recut(n_clusters=2, name="two")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scale": "standard", "pca": 1},
        {"metric": "cosine"},
        {"period": [20, 0]},
        {"noise": True},
    ],
)
def test_predicting_the_fitted_rows_returns_their_labels(options):
    result = cluster(X, tile_size=400, **options)
    labels, distances = dask.compute(*result.predict(X, return_distance=True))
    np.testing.assert_array_equal(labels, result.labels)
    assert not distances.any()


@pytest.mark.parametrize("metric", ["euclidean", "haversine"])
def test_new_rows_take_the_label_of_the_nearest_fitted_row(metric):
    distance = {"euclidean": euclidean, "haversine": haversine}[metric]
    new = np.random.default_rng(1).uniform(-20, 60, (300, 2))
    gaps = np.array([distance(X, row) for row in new])
    result = cluster(X, tile_size=200, n_clusters=30, metric=metric)
    expected, limit = arrays(result)["labels"][gaps.argmin(axis=1)], np.median(gaps.min(axis=1))
    labels, distances = result.predict(new, return_distance=True)
    np.testing.assert_array_equal(labels, expected)
    np.testing.assert_allclose(distances, gaps.min(axis=1), rtol=1e-10)
    np.testing.assert_array_equal(
        result.predict(new, max_distance=limit), np.where(gaps.min(axis=1) > limit, -1, expected)
    )


@pytest.mark.parametrize("options", [{}, {"metric": "haversine"}, {"period": [40, None]}])
def test_new_rows_get_their_nearest_however_they_are_dealt_to_tasks(options, monkeypatch):
    result, new = cluster(X, tile_size=1100, n_clusters=9, **options), blobs(3000, seed=5) * 1.2
    new[::7], new[100] = new[0], np.nan
    labels, distances = dask.compute(*result.predict(new, return_distance=True, missing="skip"))
    if not options:
        between = np.sqrt(((new[:, None] - X) ** 2).sum(axis=2))
        np.testing.assert_array_equal(distances, between.min(axis=1))
    monkeypatch.setattr("sktdpc_scale.engine.plan._BLOCK_BYTES", 0)  # Blocks of 256 rows.
    for output in (None, "labels.npy"):
        found = result.predict(new, return_distance=True, missing="skip", output=output)
        np.testing.assert_array_equal(found[0], labels)
        np.testing.assert_array_equal(found[1], distances)


def test_predict_finds_the_fitted_columns_by_name():
    frame = pandas.DataFrame(X, columns=["a", "b"]).assign(other=7.5)
    result = cluster(frame, columns="a,b")
    frame[["other", "b", "a"]].to_csv("new.csv", index=False)
    for source in ("new.csv", frame[["b", "a"]], X):
        np.testing.assert_array_equal(result.predict(source), result.labels)
    with pytest.raises(InputError, match='no column "b"'):
        result.predict(frame[["a", "other"]])
    with pytest.raises(InputError, match="has 3 columns"):
        result.predict(frame.to_numpy())
    with pytest.raises(InputError, match="row 1, column 0"):
        result.predict([[0, 0], [np.nan, 0]]).compute()
    assert result.predict([[np.nan, 0]], missing="skip").compute() == -1


def test_the_graph_holds_each_points_nearest_other_points():
    grid = np.indices((12, 12)).reshape(2, -1).T * 1.0
    graph = cluster(np.vstack([grid, grid[:5]]), n_neighbors=6, tile_size=30).graph()
    assert graph.shape == (149, 149)
    assert graph[144:].nnz == 0
    for row, point in enumerate(grid):
        nearest = np.argsort(euclidean(grid, point), kind="stable")[1:7]
        assert graph[row].indices.tolist() == nearest.tolist()
        np.testing.assert_array_equal(graph[row].data, euclidean(grid[nearest], point))


@pytest.mark.parametrize("cut", [{}, {"n_clusters": 6}])
def test_the_table_describes_each_cluster_in_the_inputs_units(cut):
    result = cluster(
        pandas.DataFrame(X, columns=["size", "y"]), scale="minmax", tile_size=500, **cut
    )
    table, found, centers = result.clusters, arrays(result), result.center_indices
    np.testing.assert_array_equal(table[["input_size", "y"]], X[centers])
    np.testing.assert_array_equal(table["size"], np.bincount(found["labels"]))
    np.testing.assert_array_equal(table["rho"], found["rho"][centers])
    np.testing.assert_array_equal(found["labels"][centers], table["label"])
    assert (table["rho"] * table["delta"]).is_monotonic_decreasing
    assert (table["merges_into"] == -1).sum() == 1
    assert (table["merges_into"] != table["label"]).all()


@pytest.mark.parametrize("cut", [{}, {"n_clusters": 4}])
def test_max_distance_marks_exactly_the_rows_with_a_far_kth_neighbour(cut):
    points = np.round(X[:1500], 1)
    result = cluster(points, max_distance=0.5, tile_size=300, **cut)
    far = brute_force(points, 16).radius > 0.5
    np.testing.assert_array_equal(arrays(result)["labels"] < 0, far)
    assert result.summary["n_noise"] == far.sum()
    assert result.recut(max_distance=1e-9, **cut).n_clusters == 0


def test_the_frame_carries_kept_columns():
    frame = pandas.DataFrame(X, columns=["a", "b"]).assign(id=np.arange(3000) * 3, label="x")
    result = cluster(frame, keep="id,label", tile_size=200)
    table = result.to_dataframe().compute()
    assert table["id"].equals(frame["id"])
    assert set(table["input_label"]) == {"x"}
    np.testing.assert_array_equal(table["label"], result.labels)


def test_reprs_say_what_was_found_and_escape_names():
    result = cluster(pandas.DataFrame(X, columns=["<script>", "y"]))
    assert "4 clusters in 3,000 rows" in repr(result)
    assert html.escape("<script>") in result._repr_html_()
    assert "<script>" not in result._repr_html_()


@pytest.mark.parametrize(
    ("module", "code", "extra"),
    [
        ("matplotlib", "s.cluster([[0], [1]], n_neighbors=1).plot", "plot"),
        ("sklearn", "s.SKTDPC", "sklearn"),
        (
            "s3fs",
            "s.open_result('s3://b/s', storage_options={'endpoint_url': 'http://127.0.0.1:1'})",
            "s3",
        ),
    ],
)
def test_a_feature_names_the_extra_that_it_lacks(module, code, extra):
    program = f"import sys; sys.modules['{module}'] = None; import sktdpc_scale as s; {code}"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert f'pip install ".[{extra}]"' in done.stderr
