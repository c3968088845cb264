"""A raster's labels are those of its cells as a table, and come back on its grid."""

import pickle

import numpy as np
import pandas
import pytest
import rasterio
import xarray
import zarr

from sktdpc_scale import InputError, cluster, open_result
from sktdpc_scale.io.formats import rasters
from sktdpc_scale.io.grid import boxes
from tests.helpers import assert_identical, invoke, labels_of, seeds

pytestmark = pytest.mark.filterwarnings("ignore:.*(onsolidated|geotransform|specification|matmul)")
TRANSFORM = rasterio.Affine(30, 0, 500_000, 0, -30, 4_200_000)


def scene(seed=0, shape=(37, 53), bands=3):
    """(band, y, x), with three kinds of land, a cloud and some dead cells."""
    rng = np.random.default_rng(seed)
    kinds = np.indices(shape)[-1] * 3 // shape[-1]
    values = kinds * 900.0 + rng.normal(3000, 60, (bands, *shape)).round()
    values[:, ..., 5:9, 11:30] = np.nan
    values[rng.random(values.shape) < 0.01] = np.nan
    return values


def as_array(values):
    x, y = (
        TRANSFORM * (np.arange(values.shape[-1]) + 0.5, 0.5),
        TRANSFORM * (0.5, np.arange(values.shape[-2]) + 0.5),
    )
    system = {"crs_wkt": rasterio.CRS.from_epsg(32633).to_wkt()}
    coords = {"x": ("x", x[0], {"units": "m"}), "y": y[1], "spatial_ref": ((), 0, system)}
    return xarray.DataArray(
        values, coords, ("band", "y", "x"), "light", {"grid_mapping": "spatial_ref"}
    )


def write_tiff(path, values, **profile):
    own = {"crs": "EPSG:32633", "transform": TRANSFORM, "nodata": 0, "dtype": "uint16"} | profile
    count, height, width = values.shape
    with rasterio.open(path, "w", "GTiff", width, height, count, **own) as image:
        image.write(np.nan_to_num(values).astype(own["dtype"]))
    return path


def as_table(values):
    return cluster(values.reshape(len(values), -1).T, missing="skip")


VALUES = scene()


@pytest.mark.parametrize("seed", seeds(range(12), 4))
def test_any_chunks_and_order_of_dimensions_give_the_labels_of_the_cells(seed, monkeypatch):
    monkeypatch.setattr(rasters, "_SLAB_BYTES", 5000)
    rng, dims = np.random.default_rng(seed), ["band", "time", "y", "x"]
    cube = xarray.DataArray(scene(seed, (2, 19, 33)), dims=dims).transpose(*rng.permutation(dims))
    cells = cube.transpose("band", ...)
    chunked = cube.chunk(
        {dim: int(rng.integers(1 + size // 4, size + 1)) for dim, size in cube.sizes.items()}
    )
    result = cluster(chunked if seed % 4 else cube, tile_size=64, output="o.tif")
    assert_identical(result, expected := as_table(cells.values))
    found = result.to_xarray()
    assert (found.dims, found.chunks is None) == (cells.dims[1:], False)
    np.testing.assert_array_equal(found.values.ravel(), expected.labels)
    with rasterio.open("o.tif") as image:
        np.testing.assert_array_equal(image.read(), found.transpose("time", "y", "x"))


def test_boxes_hold_just_their_cells():
    cells = np.arange(24).reshape(2, 3, 4)
    for start, stop in zip(*np.triu_indices(25, 1), strict=True):
        found = [cells[box].ravel() for box in boxes(cells.shape, start, stop)]
        assert np.concatenate(found).tolist() == list(range(start, stop))


def saved(kind):
    array = as_array(VALUES)
    bands = array.assign_coords(band=["red", "nir", "swir"]).to_dataset("band")
    packed = {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -9}
    return {
        "striped.tif": lambda: write_tiff(kind, VALUES),
        "tiled.tif": lambda: write_tiff(
            kind, VALUES, tiled=True, blockxsize=16, blockysize=16, compress="lzw"
        ),
        "packed.nc": lambda: array.to_netcdf(kind, encoding={"light": packed}),
        "classic.nc": lambda: bands.to_netcdf(kind, engine="scipy"),
        "bands.nc": lambda: bands.assign(crossed=bands.swir.T).drop_vars("swir").to_netcdf(kind),
        "cube.zarr": lambda: array.chunk(10).to_zarr(kind),
        "cube.zarr/light": lambda: array.to_dataset().to_zarr("cube.zarr", zarr_format=2),
    }[kind]()


@pytest.mark.parametrize(
    "kind",
    [
        "striped.tif",
        "tiled.tif",
        "packed.nc",
        "classic.nc",
        "bands.nc",
        "cube.zarr",
        "cube.zarr/light",
    ],
)
def test_a_file_gives_a_geotiff_on_its_grid(kind):
    saved(kind)
    invoke("run", kind, "--store", "s", "-o", "labels.tif", "--tile-size", 200)
    assert_identical(open_result("s"), as_table(VALUES))
    found = open_result("s").to_xarray()
    for name in "xy":
        np.testing.assert_array_equal(found[name], as_array(VALUES)[name])
    with rasterio.open("labels.tif") as image:
        assert (image.crs.to_epsg(), image.transform, image.nodata) == (32633, TRANSFORM, -1)
        np.testing.assert_array_equal(image.read(1), found)
    assert ((found == -1) == np.isnan(VALUES).any(axis=0)).all()


def test_the_grid_lasts_through_cuts_copies_and_new_coordinates():
    result = cluster(array := as_array(VALUES), "s")
    for each in (
        result.recut(n_clusters=2),
        result.save("t"),
        pickle.loads(pickle.dumps(cluster(array))),
    ):
        xarray.testing.assert_identical(
            each.to_xarray().coords.to_dataset(), array.coords.to_dataset()
        )
    moved = cluster(array.assign_coords(x=array.x + 60), "s", output="o.tif")
    assert moved.to_xarray().x[0] == array.x[2]
    with pytest.raises(InputError, match="not evenly spaced"):
        cluster(array.assign_coords(x=array.x**2), output="o.tif")
    with pytest.raises(InputError, match="not of a raster"):
        as_table(VALUES).to_xarray()


def test_predict_labels_another_scene_on_its_own_grid():
    result, other = cluster(write_tiff("a.tif", VALUES)), scene(1, (20, 90))
    write_tiff("b.tif", other, transform=(turned := TRANSFORM * rasterio.Affine.rotation(20)))
    expected = as_table(VALUES).predict(other.reshape(3, -1).T, missing="skip")
    np.testing.assert_array_equal(result.predict(as_array(other)), expected)
    result.predict("b.tif", output="o.tif")
    with rasterio.open("o.tif") as image:
        assert image.transform == turned
        np.testing.assert_array_equal(image.read(1).ravel(), expected)


def test_columns_name_a_dimension_bands_or_coordinates():
    days = pandas.date_range("2020-01-01", periods=3)
    series = as_array(VALUES).rename(band="time").assign_coords(time=days)
    with pytest.raises(InputError, match='For the series in each cell, pass columns="time"'):
        cluster(series)
    result = cluster(series, columns="time")
    assert_identical(result, as_table(VALUES))
    np.testing.assert_array_equal(result.predict(series), result.labels)
    assert_identical(cluster(as_array(VALUES), columns="band_1,band_3"), as_table(VALUES[::2]))
    assert_identical(cluster(series[0], columns="light"), as_table(VALUES[:1]))
    table = series[0].to_dataframe().reset_index()
    options = {"columns": "y,x", "mass": "light"}
    assert_identical(cluster(series[0], **options), cluster(table, missing="skip", **options))


def test_variables_in_other_units_are_prepared_as_a_table_is():
    fields = xarray.Dataset(
        {"rain": (("lat", "lon"), VALUES[0]), "heat": (("lat", "lon"), VALUES[1] / 999)}
    )
    result = cluster(fields.assign(land=("lon", np.arange(53) % 2)), keep="land")
    assert result.summary["settings"]["scale"] == "prepare"
    assert_identical(result, cluster(fields.to_dataframe(), missing="skip"))


def test_every_mark_of_no_data_counts():
    expected, marked = as_table(VALUES).labels.compute(), np.nan_to_num(VALUES, nan=-7)
    for attrs in {"_FillValue": -7}, {"nodata": -7}, {"valid_range": [0, 9999]}:
        np.testing.assert_array_equal(labels_of(as_array(marked).assign_attrs(attrs)), expected)
    alone = zarr.create_array("z", data=VALUES, dimension_names=["band", "y", "x"])
    alpha = np.where(np.isnan(VALUES).any(axis=0), 0, 65535)[None]
    write_tiff("a.tif", np.vstack([VALUES, alpha]), nodata=None, photometric="rgb", alpha="yes")
    for given in alone, "z", "a.tif":
        np.testing.assert_array_equal(labels_of(given), expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tiled.tif", "packed.nc", "cube.zarr"])
def test_workers_read_a_raster_on_s3(kind, s3, client):
    import s3fs

    saved(kind)
    s3fs.S3FileSystem(**s3).put(kind, url := f"s3://bucket/rasters/{kind}", recursive=True)
    assert_identical(cluster(url, "s", storage_options=s3, tile_size=200), as_table(VALUES))


def test_the_map_is_the_image_of_the_labels():
    result = cluster(as_array(VALUES))
    (image,) = result.plot.map().images
    colors, labels = image.get_array().reshape(-1, 4), result.labels.compute()
    assert image.get_extent() == [500_000, 500_000 + 53 * 30, 4_200_000 - 37 * 30, 4_200_000]
    assert len(np.unique(np.column_stack([colors, labels]), axis=0)) == result.n_clusters + 1
    assert len(np.unique(colors, axis=0)) == result.n_clusters + 1


def test_dates_come_back_and_are_bands_in_their_own_order():
    days = pandas.date_range("2020-01-01", periods=3)
    array = as_array(VALUES).expand_dims(time=days[:2]).assign_coords(step=days[1] - days[0])
    found = cluster(array, "s", output="o.tif").to_xarray()
    assert (list(found.time), found.step) == (list(array.time), array.step)
    series = as_array(VALUES * [[[1]], [[-1]], [[2]]]).rename(band="time")
    result = cluster(series.assign_coords(time=days), columns="time")
    later = series.assign_coords(time=days + pandas.Timedelta(days=366))[::-1]
    np.testing.assert_array_equal(result.predict(later), result.labels)
    with pytest.raises(InputError, match="has 6 numbered bands, and the fitted raster had 3"):
        result.predict(xarray.concat([later, series.assign_coords(time=days)], "time"))


def test_an_array_as_rioxarray_opens_it_means_what_its_file_does():
    with rasterio.open(
        write_tiff("a.tif", values := VALUES * [[[1]], [[3]], [[2]]]), "r+"
    ) as image:
        image.descriptions, image.scales = ("red", "green", "nir"), [1e-4] * 3
    attrs = {"long_name": ("red", "green", "nir"), "scale_factor": 1e-4, "_FillValue": 0}
    array = as_array(np.nan_to_num(values).astype("u2")).assign_coords(band=[1, 2, 3])
    result, array = cluster("a.tif"), array.assign_attrs(attrs)
    assert_identical(cluster(array), result)
    np.testing.assert_array_equal(result.predict(array[::-1]), result.labels)
    with pytest.raises(InputError, match="mask_and_scale=True"):
        cluster(array.assign_attrs(scales=(1, 2, 3)))


@pytest.mark.parametrize(
    ("mark", "attrs"),
    [
        (-32767, {}),
        (-32767, {"scale_factor": 0.01}),
        (9000, {"scale_factor": -0.01, "valid_range": np.int16([0, 8999])}),
        (-5, {"_Unsigned": "true", "scale_factor": 0.01, "valid_range": np.int16([0, -6])}),
    ],
)
def test_packed_netcdf_has_its_gaps(mark, attrs):
    as_array(np.nan_to_num(VALUES, nan=mark).astype("i2")).assign_attrs(attrs).to_netcdf("a.nc")
    np.testing.assert_array_equal(labels_of("a.nc") == -1, np.isnan(VALUES).any(axis=0).ravel())
    if "valid_range" in attrs:
        with xarray.open_dataarray("a.nc") as array, pytest.raises(InputError, match="forgotten"):
            cluster(array.astype("f4"))


def test_a_geotiff_lies_where_its_cells_do_or_is_refused():
    def written(array):
        cluster(array, output="o.tif")
        with rasterio.open("o.tif") as image:
            return pytest.approx(image.transform[:6])

    def noting(array, **system):
        return array.assign_coords(spatial_ref=((), 0, system))

    array, turned = as_array(VALUES), TRANSFORM * rasterio.Affine.rotation(30)
    system = array.spatial_ref.attrs
    in_km = {name: (name, array[name].values / 1000, {"units": "km"}) for name in "xy"}
    assert TRANSFORM[:6] == written(array.assign_coords(in_km))
    noted = noting(array, **system, GeoTransform="500000 30 0 4200000 0 -30")
    assert (TRANSFORM * rasterio.Affine.translation(5, 0))[:6] == written(noted[..., 5:6])
    x, y = turned * tuple(np.indices(VALUES.shape[1:])[::-1] + 0.5)
    rotated = noted.drop_vars(["x", "y"]).assign_coords(xc=(("y", "x"), x), yc=(("y", "x"), y))
    assert (turned * rasterio.Affine.translation(10, 5))[:6] == written(rotated[:, 5:, 10:])
    bent = {"lat": (("y", "x"), np.sin(y / 999)), "lon": (("y", "x"), np.sin(x / 999))}
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    for wrong, text in (
        (noting(array.assign_coords(bent), grid_mapping_name="latitude_longitude"), "evenly"),
        (noting(array, **system, gcps="{}"), "evenly"),
        (noting(array, grid_mapping_name="rotated_latitude_longitude", **pole), "cannot hold"),
    ):
        with pytest.raises(InputError, match=text):
            written(wrong)
