import bz2
import gzip
import lzma
import re
from pathlib import Path

import dask
import dask.dataframe
import numpy as np
import pandas
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr

from scripts import datasets
from sktdpc_scale import InputError, cluster, open_result
from sktdpc_scale.io.opening import open_source
from sktdpc_scale.io.source import Request
from sktdpc_scale.io.text import reader
from tests.helpers import blobs, needs_arrow, require
from tests.io.reading import read, rows_of, saved

X = blobs(700).round(4)
FRAME = pandas.DataFrame({"name": [f"p {i}" for i in range(700)], "x": X[:, 0], "y": X[:, 1]})
CSV = FRAME.to_csv(index=False)
HEADER, BODY = CSV.split("\n", 1)


def with_line(line, at=400):
    lines = CSV.splitlines()
    return "\n".join([*lines[:at], line, *lines[at:]])


SAVED_AS = {
    "plain": CSV,
    "no last newline": CSV.rstrip(),
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "pipes": FRAME.to_csv(index=False, sep="|"),
    "semicolons and decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "bare decimal commas": FRAME[["x", "y"]].to_csv(
        index=False, header=False, sep=";", decimal=","
    ),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 with no mark": CSV.encode("utf-16-be"),
    "windows-1252": CSV.replace("p ", "é ").encode("cp1252"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "quoted newlines": FRAME.assign(name='a,\n"b"').to_csv(index=False),
    "no header": BODY,
    "title": "Survey of 2024, part 3\n\n" + CSV,
    "padded title": "Survey,,\n,,\n" + CSV,
    "units row": f"{HEADER}\n,m,m\n{BODY}",
    "excel hint": "sep=;\n" + FRAME.to_csv(index=False, sep=";"),
    "comments": '# a 5" note, with, commas\n' + with_line("# later"),
    "blank rows": "\n" + with_line("") + "\n,,\n \n",
    "stray spaces": CSV.replace(",", " , "),
    "trailing separators": CSV.replace("\n", ",\n"),
    "trailing separators below the header": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "filtered pandas index": FRAME.set_axis(np.arange(700) * 3).to_csv(),
    "years as names": FRAME.set_axis(["name", 2019, 2020], axis=1).to_csv(index=False),
    "short first row": f"{HEADER},note\n" + BODY.replace("\n", ",a\n").replace(",a\n", "\n", 1),
    "pandas index": FRAME.to_csv(),
    "pandas numbers as names": pandas.DataFrame(X).to_csv(index=False),
    "aligned": "".join(f"  {x:12.4f}\t{y:12.4f} \n" for x, y in X),
    "savetxt header": "# x y\n" + "".join(f"{x:.18e} {y:.18e}\n" for x, y in X),
    "colours as names": FRAME.assign(name="#ff0000").to_csv(index=False),
    "dashes for units": f"{HEADER}\n,-,-\n{BODY}",
    "totals": CSV + f"Total,{X[:, 0].sum():.1f},{X[:, 1].sum():.1f}\n\n",
    "code fence": f"```csv\n{CSV}```\n",
    "negatives in brackets": re.sub(r"-([\d.]+)", r"(\1)", CSV),
    "trailing minus": re.sub(r"-([\d.]+)", r"\1-", CSV),
    "full-width digits": CSV.replace("7", "\uff17"),
    "a NUL in a name": CSV.replace("p 1,", "p\0,"),
    "bzip2 -1": bz2.compress(CSV.encode(), 1),
    "xz": lzma.compress(CSV.encode()),
    "utf-32": CSV.encode("utf-32"),
    "utf-16 with no mark, and accents": CSV.replace("p ", "é ").encode("utf-16-le"),
    "one doubled tab": CSV.replace(",", "\t").replace("p 77\t", "p 77\t\t"),
    "many doubled tabs": re.sub(r"([1-7])\t(-?1)", r"\1\t\t\2", CSV.replace(",", "\t")),
    "other comments": with_line('% a 5" note').replace("\np 9,", '\n// "open\np 9,'),
    "a line of # in a quote": FRAME.assign(name="a\n\n# b").to_csv(index=False),
    "inches": CSV.replace("p 5,", '5" pipe,'),
    "gzip": gzip.compress(CSV.encode()),
}


@pytest.mark.filterwarnings("ignore:.*(holds totals|is taken as)")
@pytest.mark.parametrize("piece", [1000, 1 << 20])
@pytest.mark.parametrize("form", SAVED_AS)
def test_text_as_people_save_it_gives_the_clean_values(form, piece, monkeypatch):
    monkeypatch.setattr(reader, "PIECE_BYTES", piece)
    np.testing.assert_array_equal(read(saved(SAVED_AS[form])), X)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_line("q,1.5,oops"), r'in.csv, line 401, column "y": "oops" is not'),
        (with_line("q,n/a,2", 1), r'line 2, column "x": "n/a"'),
        (with_line("q,,2"), r'line 401, column "x": the value is blank'),
        (with_line("q,inf,2"), r'line 401, column "x": "inf"'),
        (with_line("q,1,2,3"), "line 401 has 4 fields"),
        (with_line("Washington, DC,1.5,2.5", 1), "line 2 has 4 fields"),
        (with_line("q,1"), "line 401 has 2 fields"),
        (with_line('q,"1,5",2'), "line 401.*marks its decimals"),
        ("1.5,oops\n" + "1.5,2.5\n" * 9, "line 1, column 1"),
        ("a\tb\n" + "1,234\t5,678\n" * 5, "decimals or thousands"),
        ("#DIV/0!,1.5\n" + "1.5,2.5\n" * 9, "line 1, column 0"),
        ("", "no rows"),
        ("x,y\n", "no rows"),
        ("a,b\nc,d\ne,f\n", "no numeric column"),
        (b"PK\3\4\0\0", "not a text"),
        (gzip.compress(CSV.encode())[:-40], "Cannot read"),
        (CSV + "9" * (2 << 20), "line 702 is over the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_bad_text_is_refused_with_its_cause_and_place(content, message):
    with pytest.raises(InputError, match=message):
        read(saved(content))


def test_a_late_cell_of_text_never_drops_its_column():
    name = saved(CSV + BODY * 150 + "q,1,oops\n")
    with pytest.raises(InputError, match='line 105,702, column "y"'):
        read(name)
    np.testing.assert_array_equal(read(name, missing="skip")[-2:], [X[-1], [1, np.nan]])


def test_a_row_of_separators_alone_is_never_dropped_silently():
    name = saved(with_line(",,"))
    with pytest.warns(UserWarning, match="line 401 has separators and no values"):
        np.testing.assert_array_equal(read(name), X)
    np.testing.assert_array_equal(read(name, missing="skip"), np.insert(X, 399, np.nan, axis=0))


def test_rows_appended_after_the_start_are_left_for_the_next_run():
    source = open_source(saved(CSV), Request())
    saved(CSV + BODY)
    np.testing.assert_array_equal(rows_of(source), X)


def test_columns_are_found_by_name_in_any_case_or_by_position():
    for columns in (["Y", " x"], [2, 1], ["2", "-2"]):
        np.testing.assert_array_equal(read(saved(CSV), columns=columns), X[:, ::-1])


def test_counters_weights_and_kept_columns_are_left_out():
    frame = FRAME.assign(id=range(5000, 5700), w=2, code=7, when=pandas.Timestamp(0))
    source = open_source(frame, Request(weights="w", keep=["code"]))
    assert source.columns == ["x", "y"]
    assert list(source.choice.left_out.values())[:4] == [
        "text",
        "numbers the rows",
        "weights",
        "kept",
    ]


def test_haversine_finds_its_pair_and_asks_when_there_are_two():
    frame = pandas.DataFrame({"Lng": X[:, 0], "speed": 1.5, "LATITUDE": X[:, 1]})
    np.testing.assert_array_equal(read(frame, haversine=True), X[:, ::-1])
    with pytest.raises(InputError, match="Which pair"):
        read(frame.assign(dropoff_lat=1.0, dropoffLon=2.0), haversine=True)


def test_frames_of_every_library_give_the_same_values():
    lazy = dask.dataframe.from_pandas(FRAME, npartitions=5)
    nullable = FRAME.convert_dtypes().set_index(FRAME["name"])
    for frame in (FRAME, nullable, polars.from_pandas(FRAME), pa.table(FRAME), lazy):
        np.testing.assert_array_equal(read(frame), X)
    np.testing.assert_array_equal(read(lazy[lazy.x > 9]), X[X[:, 0] > 9])


@pytest.mark.parametrize(
    "kind",
    [
        pa.list_(pa.float64()),
        pytest.param(pa.list_(pa.float64(), 2), marks=needs_arrow(27, "a null list of fixed size")),
        pa.large_list(pa.float64()),
    ],
)
def test_parquet_list_columns_are_spread(kind):
    lists = [*X[:-1].tolist(), None]
    pq.write_table(
        pa.table({"id": range(700), "vector": pa.array(lists, kind)}),
        "in.parquet",
        row_group_size=90,
    )
    np.testing.assert_array_equal(read("in.parquet"), [*X[:-1], [np.nan, np.nan]])


def test_lists_of_another_length_are_refused():
    with pytest.raises(InputError, match=r"row 700.*3 values"):
        read(pa.table({"vector": [*X.tolist(), [1, 2, 3]]}))


@pytest.mark.parametrize("kind", ["csv", "parquet", "npy"])
def test_patterns_and_folders_are_read_in_natural_order(kind):
    Path("parts").mkdir()
    Path("parts/_SUCCESS").touch()
    for i in range(14):
        part, path = FRAME[i * 50 : i * 50 + 50], f"parts/part.{i}.{kind}"
        if kind == "npy":
            np.save(path, part[["x", "y"]])
        else:
            getattr(part[["y", "name", "x"]] if i == 3 else part, f"to_{kind}")(path, index=False)
    np.testing.assert_array_equal(read("parts"), X)
    cluster(f"parts/*.{kind}", store="s")
    assert open_result("s").summary["source"]["files"] == [f"part.{i}.{kind}" for i in range(14)]


def test_the_keys_of_partitioned_parquet_can_be_kept():
    FRAME.assign(day=np.arange(700) // 400).to_parquet("parts", partition_cols=["day"])
    table = cluster("parts", keep="day").to_dataframe().compute()
    assert table["day"].tolist() == ["0"] * 400 + ["1"] * 300


@pytest.mark.parametrize("version", [2, 3])
def test_an_array_inside_a_zarr_group_is_read(version):
    group = zarr.open_group("g.zarr", mode="w", zarr_format=version)
    group.create_group("a")["xy"] = X
    for source in ("g.zarr", "g.zarr/a/xy", group["a/xy"]):
        np.testing.assert_array_equal(read(source), X)
    group["other"] = X
    with pytest.raises(InputError, match=r"2 arrays.*a/xy"):
        read("g.zarr")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.zeros((2, 2, 2)), "shape"),
        (np.array([["a"]]), "real numbers"),
        (np.ones((5, 2), complex), "real numbers"),
        ([[1], [1, 2]], "Cannot read"),
        (np.empty((5, 0)), "no numeric column"),
    ],
)
def test_arrays_that_are_not_points_are_refused(data, message):
    with pytest.raises(InputError, match=message):
        read(data)


def test_a_npy_file_that_is_cut_short_is_refused():
    np.save("x.npy", X)
    with pytest.raises(InputError, match="cut short"):
        read(saved(Path("x.npy").read_bytes()[:-8], "x.npy"))


def test_every_public_file_of_points_loads_as_it_is():
    require(datasets.SHARED.is_dir(), "the public data in ../shared/data is not there")
    for file in datasets.SHARED.glob("benchmarks/*/*.data.gz"):
        np.testing.assert_array_equal(read(file), np.loadtxt(file), file.name)
    for name in ("seeds.csv", "banknote.csv", "pendigits.csv"):
        X = datasets.labelled(name)[0]
        np.testing.assert_array_equal(read(datasets.SHARED / "uci" / name)[:, : X.shape[1]], X)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\nunknown,unknown\n" + "1.5,2.5\n" * 9, "line 2 is taken as part of the header"),
        ("0,1\n" + "1.5,2.5\n" * 9, "line 1 could be names or data, and is taken as names"),
        ("x,y\n" + "7.5,2.5\n" * 9 + "#12,1.5\n", "line 11 looks like a row"),
    ],
    ids=range(3),
)
def test_a_doubtful_row_is_left_out_with_a_warning(content, message):
    with pytest.warns(UserWarning, match=message):
        read(saved(content))


def test_a_saved_index_is_not_clustered_and_names_stay_on_their_columns():
    FRAME.set_axis(pandas.Index(np.arange(700) ** 2, name="key")).to_parquet("in.parquet")
    np.testing.assert_array_equal(read("in.parquet"), X)
    name = saved(SAVED_AS["trailing separators below the header"])
    np.testing.assert_array_equal(read(name, columns=["x", "y"]), X)


def test_a_row_of_weight_zero_may_be_blank():
    assert cluster(saved("x,w\n,0\n" + "1.5,1\n2.5,9\n" * 9), weights="w").summary["n_skipped"] == 1
