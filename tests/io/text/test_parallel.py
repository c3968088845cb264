"""Text that many tasks read gives what one task reads, whatever is in it."""

import gzip
import warnings
from pathlib import Path

import numpy as np
import pytest

from sktdpc_scale import InputError, cluster
from sktdpc_scale.io.text import parallel, reader
from tests.helpers import assert_identical, blobs
from tests.io.reading import saved

X = blobs(1500).round(4)
LINES = [f"{x},{y},p{i}" for i, (x, y) in enumerate(X)]
OPTIONS = {"tile_size": 64, "n_neighbors": 3, "n_clusters": 3, "keep": "name"}


@pytest.fixture
def from_start(monkeypatch):
    """Makes small files large. Has an entry for each time that one task read everything."""
    for name, value in ("FEWEST", 0), ("PART", 0), ("SPAN", 4000), ("STEP", 500):
        monkeypatch.setattr(parallel, f"{name}_BYTES", value)
    monkeypatch.setattr("sktdpc_scale.tiling.reading._FIRST_WAVE", 2)
    calls, read = [], reader._read
    monkeypatch.setattr(reader, "_read", lambda *arguments: calls.append(1) or read(*arguments))
    return calls


def file(changes=(), head="x,y,name\n", end="\n", tail="\n"):
    lines = [dict(changes).get(i, "{}").format(line) for i, line in enumerate(LINES)]
    return head.replace("\n", end) + end.join(lines) + tail


def outcome(path, **options):
    """The fingerprint of all that was read, and the warnings; or else the error."""
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            result = cluster(path, **OPTIONS | {"tile_size": 4096} | options)
        except InputError as error:
            return str(error)
    return result._job.summary("ingest")["digest"], {str(each.message) for each in warned}


EVEN = {
    "plain": file(),
    "no last line end": file(tail=""),
    "empty lines at the end": file(tail="\n" * 600),
    "Windows": "\ufeff" + file(end="\r\n", tail="\r\n"),
    "a title": file(head="Export of 2024\n\nx,y,name\n"),
    "quotes and accents": file({700: '1,2,"Zoë, ""Z"""'}),
}
UNEVEN = {
    "an empty line": file({700: "\n{}"}),
    "a comment": file({3: "# note\n{}"}),
    "a row of separators": file({511: ",,\n{}"}),
    "totals": file(tail="\nTotal,7,8\n"),
    "a carriage return": file({300: "{}\r5,6,q"}),
    "a quote over the edge of a part": file({255: '1,2,"a', 256: '3,4,b"'}),
    "Windows-1252": file({1200: "1,2,Zoë"}).encode("cp1252"),
    "UTF-16": file().encode("utf-16"),
    "compressed": gzip.compress(file().encode()),
    "a bad value": file({1300: "1,x,p"}),
    "a bad value after an empty line": file({9: "\n{}", 1300: "1,x,p"}),
}


@pytest.mark.parametrize("name", EVEN | UNEVEN)
def test_many_tasks_read_what_one_reads(name, from_start, monkeypatch):
    monkeypatch.setattr("sktdpc_scale.engine.plan._BLOCK_BYTES", 0)  # Blocks of 256 rows.
    found = outcome(saved((EVEN | UNEVEN)[name]))
    assert bool(from_start) == (name in UNEVEN)
    monkeypatch.setattr(parallel, "FEWEST_BYTES", np.inf)
    assert found == outcome("in.csv")


def test_an_error_names_its_row_even_after_a_line_that_is_none(from_start):
    lines = [f"{x},{y},{-1 if i == 1300 else 1}" for i, (x, y) in enumerate(X)]
    for gap in ("", "\n"):
        saved("\n".join(["x,y,w", *lines[:9], gap + lines[9], *lines[10:]]))
        with pytest.raises(InputError, match="row 1300, column"):
            cluster("in.csv", weights="w", tile_size=64)
        assert bool(from_start) == bool(gap)


def test_a_folder_is_read_by_workers_across_its_files(from_start, client, writes):
    Path("in").mkdir()
    saved("x,y,name\n" + "\n".join(LINES[:400]) + "\n\n", "in/1.csv")
    saved("x,y,name\n", "in/2.csv")
    saved(
        "name;y;x\n" + "".join(f"p{i};{X[i, 1]};{X[i, 0]}\n" for i in range(400, 1500)), "in/3.csv"
    )
    result = cluster("in", "s", **OPTIONS | {"tile_size": 200})
    assert result.to_dataframe().compute()["name"].tolist() == [f"p{i}" for i in range(1500)]
    assert_identical(result, cluster(X, n_neighbors=3, n_clusters=3))
    assert not from_start
