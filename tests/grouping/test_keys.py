"""Keys of every type and spelling, and those that are missing or refused."""

import datetime
import uuid
from pathlib import Path

import dask.dataframe
import numpy as np
import pandas
import polars
import pytest

from sktdpc_scale import cluster
from sktdpc_scale.errors import InputError
from tests.helpers import assert_identical, blobs, invoke

RNG = np.random.default_rng(0)
CODES = RNG.integers(0, 12, 1200)
TILE = int(np.sort(np.bincount(CODES))[-3])  # So that two groups are large.
FRAME = pandas.DataFrame(blobs(1200), columns=["a", "b"])
DAYS = pandas.Timestamp("2024-01-05") + pandas.to_timedelta(CODES * 9, "D")


def run(data, by="key", **options):
    return cluster(data, by=by, quiet=True, **options)


@pytest.fixture(scope="module")
def expected():
    return run(FRAME.assign(key=CODES))


@pytest.mark.parametrize(
    "keys",
    [
        CODES.astype(np.uint8),
        CODES * 3.0 - 9,
        CODES + 2**62,
        np.array(["", "007", "7", "A", "NA", "a", "a ", "aa", "b", "z", "é", "東"])[CODES],
        pandas.Categorical(np.array(list("abcdefghijkl"))[CODES]),
        DAYS,
        DAYS.date,
        DAYS.tz_localize("Asia/Tokyo"),
    ],
    ids=["small", "floats", "huge", "text", "categories", "moments", "dates", "zoned"],
)
def test_labels_count_on_in_the_order_of_the_keys(keys, expected):
    result = run(FRAME.assign(key=keys), tile_size=TILE)
    assert_identical(result, expected)
    table = result.clusters
    assert list(table)[:3] == ["label", "key", "center_row"]
    assert list(table["key"]) == list(pandas.Series(keys)[table["center_row"]])
    assert result.summary["columns"] == ["a", "b"]
    assert result.group(pandas.Series(keys)[0]).summary["n_rows"] == (CODES[0] == CODES).sum()


def test_several_columns_sort_by_the_first_and_then_the_next(expected):
    frame = FRAME.assign(site=np.array(["east", "north", "west"])[CODES // 4], n=CODES % 4 * 5)
    result = run(polars.from_pandas(frame), ["site", "N"], tile_size=TILE)
    assert_identical(result, expected)
    assert list(result.clusters)[:4] == ["label", "site", "n", "center_row"]
    for key in ("north", 10), "north, 10":
        assert_identical(result.group(key), expected.group(6))


@pytest.mark.parametrize(
    ("keys", "first"),
    [
        (CODES * 5, 0),
        (CODES * 5.0, 0),
        (DAYS.strftime("%Y-%m-%d"), datetime.date(2024, 1, 5)),
        (DAYS.strftime("%d.%m.%Y"), datetime.date(2024, 1, 5)),
        (DAYS.strftime("%d/%m/%Y"), datetime.date(2024, 1, 5)),
        (DAYS.strftime("%m/%d/%Y 08:30"), pandas.Timestamp("2024-01-05 08:30")),
        ([f"{code:03}" for code in CODES], "000"),
        (np.array([*"ABCDEFGHIJK", "NA"])[CODES], "A"),
    ],
    ids=["whole", "with .0", "ISO", "dots", "day first", "month first", "codes", "Namibia"],
)
def test_keys_in_a_text_file_get_their_type(keys, first, expected):
    FRAME.assign(key=keys).to_csv("in.csv", index=False)
    result = run("in.csv", tile_size=TILE)
    assert_identical(result, expected)
    assert result.clusters["key"][0] == first
    assert_identical(result.group(str(first)), expected.group(0))
    assert (result.predict("in.csv").compute() == result.labels.compute()).all()


@pytest.mark.parametrize(
    "keys",
    [
        [2**62 + i for i in range(12)],
        np.array([2**63 + i for i in range(12)], np.uint64),
        [False, True] * 6,
        [uuid.UUID(int=i) for i in range(12)],
        pandas.period_range("2024-01", periods=12, freq="M"),
        pandas.cut(np.arange(12), 3),
        [datetime.time(hour) for hour in range(12)],
        pandas.to_timedelta(range(12), "h"),
        [f"2024-01-{day:02}" for day in range(1, 13)],
    ],
    ids=lambda keys: type(keys[0]).__name__,
)
def test_keys_match_their_own_saved_form(keys):
    frame = FRAME.assign(key=pandas.Series(keys)[CODES].array)
    frame.to_csv("in.csv", index=False)
    typed, saved, key = run(frame), run("in.csv"), frame["key"][0]
    for result, other in (typed, "in.csv"), (saved, frame):
        assert (result.predict(other).compute() == result.labels.compute()).all()
        assert set(run(other, follow=result).changes["event"]) == {"continued"}
        for spelled in key, str(key):
            assert result.group(spelled).summary["n_rows"] == (frame["key"] == key).sum()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "nights",
    [
        (["01/02/2024", "02/02/2024", "13/02/2024"], ["01/02/2024", "02/02/2024", "03/02/2024"]),
        (["2024-01-01", "2024-01-02", "2024-01-03"], ["2024-01-01", "2024-01-02", "unknown"]),
        (["1.0", "2.0", "3.0"], ["1.0", "2.0", "x"]),
    ],
)
def test_ids_last_when_the_type_of_the_keys_changes(nights):
    for number, keys in enumerate(nights):
        FRAME.assign(key=np.array(keys)[CODES % 3]).to_csv(f"{number}.csv", index=False)
    for old, new in ("0.csv", "1.csv"), ("1.csv", "0.csv"):
        events = run(new, follow=run(old)).changes["event"].value_counts().to_dict()
        assert events == {"continued": 6, "absent": 3, "born": 3}


def test_a_thousand_is_not_one():
    FRAME.assign(key=np.array(["1", "1.000"])[CODES % 2]).to_csv("in.csv", sep=";", index=False)
    assert run("in.csv").summary["n_groups"] == 2


def test_a_level_of_the_index_is_a_key(expected):
    frame = FRAME.assign(key=CODES).set_index("key")
    assert_identical(run(frame), expected)
    assert_identical(run(dask.dataframe.from_pandas(frame, 3, sort=False)), expected)


@pytest.mark.parametrize("kind", ["csv", "npy"])
def test_folders_of_other_formats_serve_as_keys(kind):
    for code, rows in FRAME.groupby(CODES):
        (folder := Path(f"in/site={code % 2}/Key={code * 5}")).mkdir(parents=True)
        rows.to_csv(folder / "p.csv", index=False) if kind == "csv" else np.save(folder / "p", rows)
    result = run("in", ["key", "site"], tile_size=TILE)
    assert list(result.clusters["Key"].unique()) == list(range(0, 60, 5))
    assert_identical(result.group((15, 1)), cluster(FRAME[CODES == 3], quiet=True))


def test_a_word_far_down_makes_the_keys_text():
    keys = np.append(CODES[:-40].astype(str), ["guest"] * 40)
    FRAME.assign(key=keys).to_csv("in.csv", index=False)
    assert_identical(run("in.csv", tile_size=TILE), run(FRAME.assign(key=keys)))


def test_folders_serve_as_keys():
    frame = FRAME.assign(key=CODES * 5)
    frame.to_parquet("lake", partition_cols=["key"])
    result = run("lake", keep="a")
    assert list(result.clusters["key"].unique()) == list(range(0, 60, 5))
    assert result.summary["columns"] == ["b"]
    assert_identical(run("lake").group(10), cluster(FRAME[CODES == 2], quiet=True))


def test_arrays_and_json_lines_have_keys(expected):
    assert_identical(run(np.column_stack([CODES, FRAME]), by=0), expected)
    FRAME.assign(key=[f"{code:02}" for code in CODES]).to_json(
        "in.jsonl", orient="records", lines=True
    )
    assert run("in.jsonl").clusters["key"][0] == "00"


@pytest.mark.parametrize("blank", [None, np.nan, "", "NA", "date"])
def test_a_missing_key_is_a_missing_value(blank):
    data = FRAME.assign(key=pandas.Series(CODES, dtype=object))
    if blank == "date":
        data["key"], blank = DAYS.strftime("%Y-%m-%d"), "null"
    data.loc[[700, 900], "key"] = blank
    if isinstance(blank, str):
        data.to_csv(data := "in.csv", index=False)
    with pytest.raises(InputError, match='row 700, column "key": the key is missing'):
        run(data)
    result = run(data, missing="skip", tile_size=TILE)
    rest = run(FRAME.assign(key=CODES).drop([700, 900]))
    assert result.summary["n_skipped"] == 2
    assert (np.delete(result.labels.compute(), [700, 900]) == rest.labels.compute()).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "a"}, 'column "a" holds numbers that are not all whole'),
        ({"by": "vector", "columns": "a,b"}, 'column "vector" holds list'),
        ({"by": CODES}, "and not the keys"),
        ({"by": "user"}, 'no column "user"'),
        ({"by": "key,KEY"}, "by names a column twice"),
        ({"graph": (np.zeros((1200, 2), int), np.ones((1200, 2)))}, "with a given graph"),
    ],
)
def test_what_cannot_be_a_key_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        run(FRAME.assign(key=CODES, vector=[[1, 2]] * 1200), **options)


def test_one_warning_tells_of_all_the_groups_with_few_rows():
    with pytest.warns(UserWarning, match="groups") as warned:
        result = run(FRAME[:100].assign(key=np.arange(100).clip(max=70) // 2))
    assert [str(each.message)[:39] for each in warned] == [
        "35 of the 36 groups have 16 rows or few"
    ]
    assert result.summary["warnings"] == [str(warned[0].message)]


def test_other_keys_on_the_same_store_are_noticed():
    FRAME.assign(key=CODES, half=CODES // 6).to_csv("in.csv", index=False)
    flags = ["run", "in.csv", "--store", "store", "--columns", "a,b", "--by"]
    assert "12 groups" in invoke(*flags, "key")
    assert "2 groups" in (printed := invoke(*flags, "half", "-o", "out.csv"))
    assert "  in half=1" in printed
    assert Path("out.csv").read_text().startswith("row,label\n")
    FRAME.assign(key=CODES, half=CODES % 2).to_csv("in.csv", index=False)
    with pytest.raises(InputError, match="differs from"):
        invoke(*flags, "half")
