"""Real weights, a factor for each column, and times as columns."""

import geopandas
import numpy as np
import pandas
import pyarrow as pa
import pytest
from sklearn.metrics import adjusted_rand_score

from sktdpc_scale import SKTDPC, InputError, cluster
from tests.helpers import assert_exact, assert_identical, blobs, invoke, same_partition
from tests.reference import RADIUS, brute_force, euclidean

rng = np.random.default_rng(0)
X, MASS = blobs(1500), rng.lognormal(size=1500)
BUMPS = np.array([[2, 2], [8, 3], [4, 8]])


def test_rho_is_the_plain_one_times_the_mean_mass_around():
    data, mass = np.vstack([X[:400], X[:100]]), MASS[:500]
    result, plain = cluster(data, mass=mass, n_neighbors=5, tile_size=90), brute_force(data, 5)
    shared = pandas.Series(mass).groupby(np.arange(500) % 400).transform("mean").to_numpy()
    around = [shared[np.argsort(euclidean(data, p), kind="stable")[:6]].mean() for p in data]
    np.testing.assert_allclose(result.rho, plain.rho * around / mass.max(), rtol=1e-6)
    rho, parent = result.rho.compute(), result.parent.compute()
    for i in np.flatnonzero(parent[:400] >= 0):
        assert parent[i] == np.where(rho > rho[i], euclidean(data, data[i]), np.inf).argmin()


def test_equal_masses_give_the_plain_result_and_a_common_factor_changes_nothing():
    assert_identical(cluster(X, mass=np.full(1500, 0.37)), cluster(X))
    assert_identical(cluster(X, mass=MASS * 1e7 / 3, tile_size=200), cluster(X, mass=MASS))


@pytest.mark.parametrize("n", [3000, 30_000])
@pytest.mark.parametrize("floor", [0, 0.05])
def test_masses_in_three_bumps_are_three_clusters(n, floor):
    points = np.random.default_rng(n).uniform(0, 10, (n, 2))
    squares = ((points[:, None] - BUMPS) ** 2).sum(axis=2)
    result = cluster(points, mass=np.exp(-squares / 2).sum(axis=1) + floor)
    near = squares.min(axis=1) < 4
    assert result.n_clusters == 3
    assert adjusted_rand_score(squares.argmin(axis=1)[near], result.labels.compute()[near]) > 0.99


def test_mass_from_a_file_with_weights_and_in_the_estimator():
    weights = np.arange(1500) % 3
    frame = pandas.DataFrame({"t": MASS, "x": X[:, 0], "w": weights, "y": X[:, 1]})
    frame.to_csv("in.csv", index=False)
    expected = cluster(X, mass=MASS, weights=weights)
    assert_identical(cluster("in.csv", mass="t", weights="w"), expected)
    assert_identical(cluster(frame.drop(columns="t"), mass=MASS, weights="w"), expected)
    assert_identical(SKTDPC().fit(X, sample_weight=weights, mass=MASS).result_, expected)
    copies = cluster(X.repeat(weights, axis=0), mass=MASS.repeat(weights))
    np.testing.assert_array_equal(copies.rho, expected.rho.compute().repeat(weights))


def test_one_column_as_weights_and_then_as_mass():
    frame = pandas.DataFrame({"x": X[:, 0], "w": np.arange(1500) % 3 + 1})
    cluster(frame, "s", weights="w")
    assert_identical(cluster(frame, "s", mass="w"), cluster(frame, mass="w"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": MASS}, "use mass"),
        ({"mass": -MASS}, "row 0, column .mass.: a mass cannot be negative"),
        ({"mass": np.where(np.arange(1500) == 9, np.nan, 1)}, "row 9, column .mass."),
        ({"mass": MASS * 0}, "every mass is 0"),
        ({"mass": MASS[:9]}, "one for each row"),
        ({"scale": {"z": 2}}, 'no column "z"'),
        ({"scale": "0=-1"}, "factors above 0"),
        ({"scale": {0: 2}, "metric": "haversine"}, "only factors for further columns"),
    ],
)
def test_bad_masses_and_factors_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        cluster(X, **options)


def test_a_factor_multiplies_its_column():
    frame = pandas.DataFrame(X, columns=["a", "b"])
    result, expected = cluster(frame, scale="B=0.3"), cluster(X * [1, 0.3])
    assert_identical(result, expected)
    assert_identical(cluster(X, scale={1: 4}, period=[0, 9]), cluster(X * [1, 4], period=[0, 36]))
    assert_identical(SKTDPC(scale={"b": 0.3}).fit(frame).result_, expected)
    np.testing.assert_array_equal(result.predict(frame), result.labels)
    np.testing.assert_array_equal(result.clusters[["a", "b"]], X[result.center_indices])


def crowds(n=600):
    late = np.arange(n) % 2
    seconds = np.rint(rng.normal(size=n) * 600 + late * 36_000)
    time = pandas.Timestamp("2024-03-13 08:00") + pandas.to_timedelta(seconds, "s")
    place = rng.normal(size=(n, 2)) * 1e-3 + [48.1, 11.6]
    return pandas.DataFrame({"time": time, "lon": place[:, 1], "lat": place[:, 0]}), late


FIXES, LATE = crowds()
IN_TIME = {"metric": "haversine", "scale": {"time": 0.2}}


@pytest.fixture(scope="module")
def expected():
    return cluster(FIXES, **IN_TIME)


def test_two_crowds_ten_hours_apart_are_two_clusters_with_a_time_factor(expected):
    assert cluster(FIXES, metric="haversine").n_clusters == 1
    assert same_partition(expected.labels.compute(), LATE)
    assert expected.clusters["time"].tolist() == FIXES["time"][expected.center_indices].tolist()
    renamed = FIXES.rename(columns={"lat": "latitude", "lon": "longitude"})
    np.testing.assert_array_equal(expected.predict(renamed), expected.labels)
    assert len(expected.outlines()) == 2


def test_projected_points_with_a_time():
    geometry = geopandas.points_from_xy(FIXES["lon"], FIXES["lat"], crs=4326).to_crs(32632)
    points = geopandas.GeoDataFrame(FIXES[["time"]], geometry=geometry)
    result = cluster(points, scale={"time": 0.2})
    assert same_partition(result.predict(points).compute(), LATE)
    assert result.outlines().crs.to_epsg() == 32632


def test_further_axes_are_euclidean_over_the_chord(expected):
    lat, lon = np.radians(FIXES[["lat", "lon"]].to_numpy().T)
    chord = RADIUS * np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    seconds = (FIXES["time"] - pandas.Timestamp(0)).dt.total_seconds()
    assert_exact(expected, brute_force(np.column_stack([*chord, seconds * 0.2]), 16), rtol=1e-6)


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%Y/%m/%d %H:%M:%S", "%d.%m.%Y %H:%M:%S"),
        *("%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%m/%d/%y %H:%M:%S", "%d %b %Y %H:%M:%S"),
        *("%b %d, %Y %H:%M:%S", "%Y-%m-%d %H:%M:%S UTC"),
    ],
)
def test_every_spelling_of_a_time_gives_the_same(spelling, expected):
    frame = FIXES.assign(time=FIXES["time"].dt.strftime(spelling))
    frame.to_csv("quick.csv", index=False)
    with open("slow.csv", "w") as file:
        file.write(frame.to_csv(index=False) + "# A comment has it read line by line.\n")
    for source in (frame, "quick.csv", "slow.csv"):
        assert_identical(cluster(source, **IN_TIME), expected)


def test_zones_types_and_files(expected):
    zoned = FIXES.assign(time=FIXES["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata"))
    zoned.to_csv("zoned.csv", index=False)
    FIXES.to_excel("fixes.xlsx", index=False)
    FIXES.to_parquet("fixes.parquet")
    for source in (zoned, "zoned.csv", "fixes.parquet", FIXES.to_records(index=False)):
        assert_identical(cluster(source, **IN_TIME), expected)
    flags = "--metric", "haversine", "--scale", "time=0.2", "--keep", "time", "-o", "out.csv"
    assert invoke("run", "fixes.xlsx", *flags).count(", 2024-03-13T") == 2
    days = cluster(
        pa.table({"day": pa.array([0, 1, 3], pa.date32())}), columns="day", n_neighbors=1
    )
    clock = cluster(
        pandas.DataFrame({"at": ["0:00", "00:01", "12:03 AM"]}), columns="at", n_neighbors=1
    )
    assert (days.delta.max().compute(), clock.delta.max().compute()) == (3 * 86_400, 180)


def test_a_time_that_could_be_misread_is_refused():
    early = FIXES["time"] - pandas.Timedelta(days=9)
    FIXES.assign(time=early.dt.strftime("%d/%m/%Y %H:%M")).to_csv("in.csv", index=False)
    with pytest.raises(InputError, match=r'whether "04/03/2024 .*" has the day or the month first'):
        cluster("in.csv", **IN_TIME)
    FIXES.to_csv("later.csv", index=False, date_format="%d/%m/%Y %H:%M")
    result = cluster("*.csv", **IN_TIME)
    assert sorted(result.clusters["time"].dt.day) == [4, 4, 13, 13]
    np.testing.assert_array_equal(result.predict("in.csv"), result.labels[:600])
    frame = FIXES.assign(time=FIXES["time"].astype(str))
    frame.loc[7, "time"] = "now"
    frame.to_csv("in.csv", index=False)
    with pytest.raises(InputError, match='line 9, column "time": "now" is no time'):
        cluster("in.csv", **IN_TIME)
    assert cluster("in.csv", **IN_TIME, missing="skip").summary["n_skipped"] == 1
