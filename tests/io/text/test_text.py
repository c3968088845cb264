"""Text files that were once misread, the options that say how to read one, and the two parsers."""

import json
import warnings

import numpy as np
import pandas
import pytest

from sktdpc_scale import InputError, cluster
from sktdpc_scale.io.opening import open_source
from sktdpc_scale.io.source import Request
from sktdpc_scale.io.text import reader
from sktdpc_scale.io.text.parser import Parser
from tests.helpers import assert_identical, blobs, seeds, sktdpc
from tests.io.reading import kept, read, saved

X = blobs(100).round(3)
V = blobs(100, columns=3).round(3)


def rows(changed=None, name="n{}"):
    """`changed` has the text for some rows, by number."""
    lines = [f"{x},{y},{name.format(i)}" for i, (x, y) in enumerate(X)]
    return "x,y,name\n" + "".join(
        f"{(changed or {}).get(i, line)}\n" for i, line in enumerate(lines)
    )


@pytest.mark.parametrize("separator", [",", "\t", ";"])
@pytest.mark.parametrize(
    "spell",
    [json.dumps, np.array, tuple, lambda v: "{" + ",".join(map(str, v)) + "}"],
    ids=range(4),
)
def test_vectors_in_cells_are_spread_as_from_parquet(spell, separator):
    frame = pandas.DataFrame({"note": "a b", "words": np.arange(100) % 7, "vector": V.tolist()})
    frame.to_parquet("in.parquet")
    frame.assign(vector=[str(spell(v)) for v in V.tolist()]).to_csv(
        "in.csv", index=False, sep=separator
    )
    np.testing.assert_array_equal(read("in.csv"), read("in.parquet"))
    np.testing.assert_array_equal(read("in.csv", columns=["vector"]), V)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("[1, 2]", "has 2 values"),
        ("[1 ... 3]", "shortened"),
        ("", "blank"),
        ("[1, x, 3]", "not a finite"),
    ],
)
def test_a_bad_vector_is_named(cell, message):
    name = saved("note,vector\n" + 'a,"[1, 2, 3]"\n' * 9 + f'b,"{cell}"\n')
    with pytest.raises(InputError, match=f'line 11, column "vector": .*{message}'):
        read(name)


@pytest.mark.parametrize(
    "spell", [lambda v: {"vector": v}, lambda v: v, lambda v: dict(zip("abc", v, strict=True))]
)
def test_json_lines_are_not_read_as_csv(spell):
    content = "".join(json.dumps(spell(v)) + "\r\n\n" for v in V.tolist())
    np.testing.assert_array_equal(read(saved(content.encode("utf-8-sig"), "in.txt")), V)
    np.testing.assert_array_equal(read(saved("# note\n```json\n" + content + "```\n")), V)
    with pytest.raises(InputError, match="line 201 is not a record"):
        read(saved(content + "oops\n"))


@pytest.mark.parametrize("piece", [500, 1 << 20])
@pytest.mark.parametrize(
    "changed", [{50: '1,2,"a'}, {50: '1,2,"a', 70: '1,2,"b'}, {50: '1,"2,a'}, {99: '1,2,"a'}]
)
@pytest.mark.parametrize("missing", ["error", "skip"])
def test_a_stray_quote_is_an_error_with_its_line(changed, missing, piece, monkeypatch):
    monkeypatch.setattr(reader, "PIECE_BYTES", piece)
    with pytest.raises(
        InputError, match=f"line {min(changed) + 2}: a quote is opened and not closed"
    ):
        read(saved(rows(changed)), missing=missing)


@pytest.mark.filterwarnings("ignore:.*taken as a comment")
@pytest.mark.parametrize("comment", ["%30,1.2,3.4", "//30,1.2,3.4", " #30,1.2,3.4"])
def test_a_comment_is_one_whichever_columns_are_chosen(comment):
    lines = [f"{i * 3},{x},{y}" for i, (x, y) in enumerate(X)]
    name = saved("\n".join(["a,x,y", *lines[:50], comment, *lines[50:]]))
    mark = "#" if "#" in comment else None  # It could be a ticket's number.
    np.testing.assert_array_equal(read(name, columns=["x", "y"], comment=mark), X)


def test_a_word_among_the_numbers_of_json_lines_drops_no_column():
    name = saved('{"x": "n/a", "y": 1.5}\n' + '{"x": 2.5, "y": 3.5}\n' * 20)
    with pytest.raises(InputError, match='row 0, column "x"'):
        cluster(name)


def test_quotes_after_a_space_are_not_kept():
    assert kept(saved(rows(name='"n{}"').replace(",", ", ")), "name")[:2] == ["n0", "n1"]


@pytest.mark.parametrize("stray", [0, 50])
def test_one_stray_byte_spoils_no_other_cell(stray):
    content = rows({stray: "1,2,STRAY"}, "Zürich").encode().replace(b"STRAY", b"caf\xe9")
    with pytest.raises(InputError, match=f"line {stray + 2}.*`encoding`"):
        cluster(saved(content), keep="name")
    assert len(read(saved(content))) == 100


@pytest.mark.parametrize("word", ["Zürich", "°", "é", "–", "São Paulo", "„Fuß“"])  # noqa: RUF001
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_text_that_starts_late_in_a_file_is_decoded(word, encoding, monkeypatch):
    monkeypatch.setattr(reader, "PIECE_BYTES", 300)
    assert kept(saved(rows({90: f"1,2,{word}"}).encode(encoding)), "name")[90] == word


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (
            "% a note\n@RELATION r\n\n@attribute 'the x' real\n@ATTRIBUTE y NUMERIC\n@data\n{csv}",
            ["the x", "y"],
        ),
        (
            "# .PCD v.7\nVERSION .7\nFIELDS x y\nSIZE 4 4\nTYPE F F\nCOUNT 1 1\n"
            "WIDTH 100\nPOINTS 100\nDATA ascii\n{txt}",
            ["x", "y"],
        ),
        ("VERSION .7\nFIELDS pair\nCOUNT 2\nDATA ascii\n{txt}", ["0", "1"]),
        (
            "ply\nformat ascii 1.0\nelement vertex 100\n"
            "property float x\nproperty float y\nend_header\n{txt}",
            ["x", "y"],
        ),
    ],
)
def test_a_preamble_gives_true_names_or_none(content, names):
    csv = "".join(f"{x},{y}\n" for x, y in X)
    name = saved(content.format(csv=csv, txt=csv.replace(",", " ")))
    assert open_source(name, Request()).columns == names
    np.testing.assert_array_equal(read(name), X)


def test_the_options_say_how_a_file_is_written():
    frame = pandas.DataFrame(X, columns=["ширина", "y"]).assign(name="Москва")
    body = frame.to_csv(index=False, sep=":", decimal=",", float_format="%.3f")
    saved(("1:2:3\n4:5:6\n" + body).encode("cp1251"))
    flags = ["--separator", ":", "--decimal", ",", "--encoding", "cp1251", "--header", 3]
    sktdpc("run", "in.csv", "--store", "s", "--keep", "name", "-o", "a.csv", *flags)
    sktdpc("predict", "s", "in.csv", "-o", "b.csv", *flags)
    assert set(pandas.read_csv("a.csv")["name"]) == {"Москва"}
    assert pandas.read_csv("b.csv")["label"].tolist() == cluster(X).labels.compute().tolist()
    options = {"separator": ":", "decimal": ",", "encoding": "cp1251", "header": 3}
    assert cluster("in.csv", "s", keep="name", **options).summary["columns"] == ["ширина", "y"]
    assert_identical(cluster("in.csv", **options), cluster(X))


def test_header_settles_what_could_be_names_or_data():
    name = saved("0,1\n" + "1.5,2.5\n" * 9)
    with warnings.catch_warnings(action="error"):
        assert (len(read(name, header="none")), len(read(name, header=1))) == (10, 9)
    with pytest.raises(InputError, match="no names on line 40"):
        read(name, header=40)
    name = saved("a\tb\n" + "1,234\t5,678\n" * 5)
    with pytest.raises(InputError, match="decimal="):
        read(name)
    assert (read(name, decimal=",")[0, 0], read(name, decimal=".")[0, 0]) == (1.234, 1234)


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("separator", "ab"),
        ("separator", "."),
        ("decimal", ";"),
        ("encoding", "hex"),
        ("header", 0),
        ("n_jobs", 0),
    ],
)
def test_a_bad_option_is_named(option, value):
    with pytest.raises(InputError, match=f"{option} must be"):
        cluster(X, **{option: value})


NUMBERS = [
    "1.5",
    "-2",
    "1e3",
    "+4",
    " 7.25 ",
    '"3.5"',
    ' "3.5"',
    "",
    "NA",
    "nan",
    "inf",
    "1_0",
    "(2)",
    "0x10",
    ".",
    "5.",
]
WORDS = [
    "a",
    "b c",
    '"d"',
    ' "e"',
    '"f" ',
    '"g{0}h"',
    '"i\nj"',
    '"k""l"',
    '5"',
    '"m"n',
    "#o",
    "%p",
    "//q",
    "é",
    "",
    '""',
    "\u00a0r",
    '"s\r\nt"',
    '"\n# u"',
    "v\tw",
    '"x  y"',
    '"open',
]
LINES = [
    "",
    " ",
    "# note",
    '# a "note',
    "%1{0}2{0}3",
    "//1{0}2{0}3",
    "{0}{0}",
    "#{0}{0}",
    "1{0}2",
    "1{0}2{0}3{0}",
    "1{0}{0}2{0}3",
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", seeds(range(20), quick=5))
def test_the_fast_and_the_slow_parser_agree(seed, monkeypatch):
    rng, quickly, taken = np.random.default_rng(seed), Parser._quickly, []
    separator, text_at = ",;\t |"[seed % 5], seed // 5 % 3
    request = Request(
        [i for i in range(3) if i != text_at][seed % 2 :], keep=[text_at], separator=separator
    )

    def line(odd):
        cells = [rng.choice(NUMBERS) if rng.random() < odd else "0.5" for _ in range(2)]
        cells.insert(text_at, rng.choice(WORDS) if rng.random() < 4 * odd else "z")
        return (rng.choice(LINES) if rng.random() < odd else "{0}".join(cells)).format(separator)

    def outcome(parse, missing):
        monkeypatch.setattr(Parser, "_quickly", parse)
        try:
            (part,) = open_source("in.csv", request._replace(missing=missing)).parts(256)
            return [(repr(batch.values.tolist()), batch.kept.to_pylist()) for batch in part.read()]
        except InputError as error:
            return str(error)

    for _ in range(60):
        end = rng.choice(["\n", "\r\n"])
        saved(
            end.join(
                [
                    separator.join("abc"),
                    *(line(0) for _ in range(8)),
                    *(line(0.1) for _ in range(4)),
                    "",
                ]
            )
        )
        for missing in ("error", "skip"):
            fast = outcome(lambda *given: taken.append(quickly(*given)) or taken[-1], missing)
            assert fast == outcome(lambda *_: None, missing), open("in.csv", newline="").read()  # noqa: SIM115
    assert sum(each is not None for each in taken) >= 10


def test_only_columns_of_numbers_decide_the_decimal_mark():
    name = saved('x,y,tags\n1.250,2.125,"1,2"\n3.375,4.500,a\n5.125,6.750,b\n')
    assert read(name)[0].tolist() == [1.25, 2.125]
    assert read(saved("1,5 2,5\n3,5 4,5\n"), decimal=",").tolist() == [[1.5, 2.5], [3.5, 4.5]]
    assert read(saved("1.5\x012\n" * 9), separator="\x01")[0].tolist() == [1.5, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,[1.5,2.5,3.5,4]\n" * 9, "line 1 holds a list that is not in quotes"),
        ("(1.5, 2.5, 3.5, 1)\n" * 9, "line 1 holds a list that is not in quotes"),
        ("@relation r\n@attribute x real\n@data\n" + "{0 1.5, 2 3}\n" * 9, "ARFF format with '{0"),
    ],
)
def test_lists_that_would_be_torn_are_refused(content, message):
    with pytest.raises(InputError, match=message):
        read(saved(content))


def test_whole_numbers_under_a_line_that_counts_up_are_refused_as_ambiguous():
    name = saved("0,1\n" + "4,7\n" * 9)
    with pytest.raises(InputError, match=r"header=1 or header=.none"):
        read(name)
    assert [len(read(name, header=header)) for header in (1, "none")] == [9, 10]
