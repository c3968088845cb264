"""Outlines, and the files that a GIS opens."""

import geopandas
import numpy as np
import pandas
import pyogrio
import pyproj
import pytest
import shapely

from sktdpc_scale import InputError, cluster
from sktdpc_scale.cutting import samples
from tests.helpers import blobs, invoke

GLOBE = pyproj.Geod(a=6_371_008.8, f=0)


def inside(shape, n, seed=0):
    xy = np.random.default_rng(seed).uniform(shape.bounds[:2], shape.bounds[2:], (12 * n, 2))
    return xy[shapely.contains_xy(shape, *xy.T)][:n]


def shares(result, xy):
    labels, frame = result.labels.compute(), result.outlines()
    assert frame.is_valid.all()
    assert frame.geom_type.isin(["Polygon", "MultiPolygon"]).all()
    return [
        shapely.intersects_xy(s, *xy[labels == i].T).mean() for i, s in enumerate(frame.geometry)
    ]


def disc(x, radius):
    return shapely.Point(x, 0).buffer(radius, quad_segs=64)


@pytest.mark.parametrize("n", [300, 2000, 30_000])
@pytest.mark.parametrize("shape", [disc(0, 10) - disc(0, 8), disc(0, 10) - disc(4, 9)])
def test_an_outline_follows_the_shape_and_not_a_few_far_rows(shape, n):
    xy = np.vstack([inside(shape, n), np.random.default_rng(1).uniform(-60, 60, (n // 50, 2))])
    result = cluster(xy, n_clusters=1)
    (outline,), (area,) = (result.outlines()[name] for name in ("geometry", "area"))
    assert area == outline.area == pytest.approx(shape.area, rel=0.25)
    assert not outline.contains(shapely.Point(2, 0))
    assert shares(result, xy)[0] >= 0.9


@pytest.mark.parametrize(
    "xy",
    [
        blobs(9000),
        np.round(blobs(9000)),
        blobs(900) * 1e-9 + 5e-4,
        blobs(900) * 1e100,
        np.outer(np.arange(300.0), [1, 2]),
        np.repeat([[0.0, 0], [9, 9], [9, 9.5]], 50, axis=0),
        np.ones((1, 2)),
    ],
    ids=["plain", "rounded", "tiny", "huge", "a line", "piles", "one row"],
)
@pytest.mark.filterwarnings("ignore:There is only")
def test_an_outline_holds_most_rows_of_any_cluster(xy):
    assert min(shares(cluster(xy), xy)) >= 0.9


def test_no_tiling_changes_an_outline_and_a_scale_is_undone():
    xy = blobs(9000) * [1000, 1]
    whole, tiled = (cluster(xy, scale="standard", tile_size=size) for size in (9000, 700))
    assert whole.outlines().geom_equals_exact(tiled.outlines(), 0).all()
    assert min(shares(tiled, xy)) >= 0.9


@pytest.mark.parametrize("hole", [0, 0.6])
@pytest.mark.parametrize(
    ("latitude", "longitude", "radius"),
    [(48, 11, 500), (-17, 180, 2e5), (90, 0, 3e5), (-89, 170, 3e5), (0, 100, 1.2e7)],
)
def test_on_the_globe(latitude, longitude, radius, hole):
    rng, (near, far) = np.random.default_rng(0), np.cos(np.array([hole, 1]) * radius / GLOBE.a)
    reach = np.arccos(rng.uniform(far, near, 3000)) * GLOBE.a
    x, y, _ = GLOBE.fwd(
        *np.repeat([[longitude], [latitude]], 3000, 1), rng.uniform(0, 360, 3000), reach
    )
    result = cluster(np.column_stack([y, x % 360]), metric="haversine", n_clusters=1)
    frame, true = result.outlines(), 2 * np.pi * GLOBE.a**2 * (near - far)
    assert shares(result, np.column_stack([x, y]))[0] >= 0.9
    assert frame["area"][0] == pytest.approx(true, rel=0.15)
    assert frame.segmentize(0.5).to_crs("+proj=cea +R=6371008.8").area[0] == pytest.approx(
        true, rel=0.15
    )
    assert frame.intersects(shapely.Point(longitude, latitude))[0] == (not hole)
    assert (abs(frame.total_bounds) <= [180, 90, 180, 90]).all()


def read(path):
    return geopandas.read_parquet(path) if "parquet" in path else geopandas.read_file(path)


@pytest.mark.parametrize("kind", ["geojson", "gpkg", "geoparquet"])
@pytest.mark.parametrize(("crs", "metric"), [(4326, "haversine"), (32632, "euclidean")])
def test_gdal_reads_each_output_with_its_reference_system(kind, crs, metric):
    xy = blobs(900) * (0.1 if crs == 4326 else 100) + ([9, 48] if crs == 4326 else [5e5, 5e6])
    columns = {"fid": np.arange(900) % 7, "Label": "<b>", "when": pandas.Timestamp("2020-01-01")}
    points = geopandas.GeoDataFrame(columns, geometry=shapely.points(xy), crs=crs)
    points.loc[5, "geometry"] = None
    paths = {"output": f"rows.{kind}", "outlines": f"shapes.{kind}"}
    result = cluster(
        points, metric=metric, keep=list(columns), summarize="fid:max", missing="skip", **paths
    )
    result.predict(points[:4], output=f"new.{kind}")
    rows, shapes, new = (read(f"{name}.{kind}") for name in ("rows", "shapes", "new"))
    outlines = result.outlines()
    if kind == "geojson":
        crs, points, outlines = 4326, points.to_crs(4326), outlines.to_crs(4326)
    assert rows.crs.to_epsg() == shapes.crs.to_epsg() == new.crs.to_epsg() == crs
    assert rows.geometry[5] is None
    np.testing.assert_allclose(rows.get_coordinates(), points.get_coordinates(), rtol=1e-15)
    np.testing.assert_array_equal(rows["label"], result.labels)
    assert (rows["input_fid"].tolist(), set(rows["input_Label"])) == (list(columns["fid"]), {"<b>"})
    assert {"label", "center_row", "size", "fid_max", "area", "input_Label"} < set(shapes)
    np.testing.assert_allclose(shapes.bounds, outlines.bounds)
    np.testing.assert_allclose(shapes["area"], outlines["area"])
    if kind != "geoparquet":
        assert pyogrio.read_info(f"shapes.{kind}")["geometry_type"] == "MultiPolygon"


def test_plain_coordinates_a_recut_and_no_clusters():
    np.save("x.npy", blobs(600))
    invoke("run", "x.npy", "--store", "s", "--outlines", "a.parquet")
    assert read("a.parquet").crs is None
    with pytest.raises(InputError, match=r"GeoJSON holds longitudes.*\.gpkg"):
        invoke("recut", "s", "--outlines", "b.geojson")
    with pytest.raises(InputError, match="GeoJSON holds longitudes"):
        cluster("x.npy", output="b.geojson")
    invoke("recut", "s", "--n-clusters", "2", "--outlines", "b.gpkg")
    invoke("recut", "s", "--max-distance", "0", "--outlines", "c.gpkg")
    assert [len(read(name)) for name in ("a.parquet", "b.gpkg", "c.gpkg")] == [3, 2, 0]


@pytest.mark.parametrize("options", [{"outlines": "o.gpkg"}, {"output": "o.geojson"}])
def test_what_has_no_map_is_refused_before_the_run(options, tmp_path):
    with pytest.raises(InputError, match="need the haversine metric, or two columns"):
        cluster(blobs(100, columns=3), "s", **options)
    assert not list(tmp_path.iterdir())


def test_many_small_clusters_leave_a_large_one_its_sample():
    piles = 100.0 * np.mgrid[1:61, 1:61].reshape(2, -1).T.repeat(5, axis=0)
    result = cluster(np.vstack([blobs(1500, centers=1), piles]), delta_min=50)
    assert result.clusters["size"].max() == 1500
    assert samples.steps(result._job).max() == 1
