import os
import shlex
import shutil

import dask.array
import matplotlib.pyplot as plt
import numpy as np
import pandas
import pytest
from scipy.spatial import KDTree

from scripts import datasets
from scripts.benchmarks.report import offline_page
from sktdpc_scale import InputError, cluster
from sktdpc_scale.report import stops
from tests.helpers import assert_identical, blobs, invoke, require
from tests.report.acting import drag, search, shown_cut, slide

NAME = "</script><script>window.ran=1</script>"
STORE = "it's a $(store)"


@pytest.fixture(scope="module")
def browser():
    path, errors = os.environ.get("CHROMIUM") or shutil.which("chromium"), []
    require(path, "Chromium is not on PATH, and CHROMIUM is not set")
    with offline_page(path, errors) as page:
        yield page, errors


@pytest.fixture
def report(browser):
    """Opens the report of a store. The page must raise no error."""
    page, errors = browser

    def opened(store, *flags):
        invoke("report", store, "-o", "report.html", *flags)
        page.set_viewport_size({"width": 1300, "height": 750})
        page.goto(f"file://{os.path.abspath('report.html')}")
        page.locator("#picked", has_text="picked").wait_for()
        return page

    errors.clear()
    yield opened
    assert errors == []


def count(page):
    return int(page.inner_text("#count").split()[0].replace(",", ""))


def cells(page, column):
    return page.locator(f"#clusters td:nth-child({column})").all_inner_texts()


@pytest.mark.slow
def test_the_sliders_show_the_cut_that_their_command_gives(report):
    X = np.vstack([datasets.places()[["latitude", "longitude"]][::10], [[-80, 0]] * 2])
    result = cluster(X, STORE, metric="haversine", tile_size=7000)
    page, counts = report(STORE), set()
    assert (count(page), page.inner_text("#state").strip()) == (
        result.n_clusters,
        "This is the result.",
    )
    for step in ("sensitivity", 2), ("smallest", 3), ("sensitivity", -6), ("smallest", 3):
        before = page.locator("#map").screenshot()
        slide(page, *step)
        table = shown_cut(page).clusters
        counts.add(count(page))
        assert count(page) == len(table)
        listed = [
            (int(a), int(b.replace(",", "")))
            for a, b in zip(cells(page, 1), cells(page, 2), strict=True)
        ]
        assert listed == [(label, table["size"][label]) for label, _ in listed]
        assert page.locator("#map").screenshot() != before
    assert len(counts) == 4
    assert page.inner_text("#scale").endswith("km")
    page.click("#reset")
    assert count(page) == result.n_clusters


@pytest.mark.slow
def test_a_large_tree_ends_the_slider_and_other_rules_get_the_automatic_one(report, monkeypatch):
    monkeypatch.setattr(stops, "MOST_CLUSTERS", 4)
    result = cluster(
        np.r_[blobs(3000, 2), blobs(3000, 6, seed=1) / 3 + 99], "s", n_clusters=7, noise=True
    )
    page = report("s")
    assert count(page) == shown_cut(page).n_clusters == 7
    slide(page, "sensitivity", -1)
    page.keyboard.press("End")
    assert "no finer cut" in page.inner_text("#state")
    assert count(page) == shown_cut(page).n_clusters <= 4
    result.recut(max_distance=0, name="none")
    assert count(report("s", "--cut", "none")) == 0
    result.recut(max_gap=0.01, name="dust")
    assert count(report("s", "--cut", "dust")) > 2000
    assert page.is_disabled("#sensitivity")


def test_picking_sorting_and_searching_keep_the_users_text_as_text(report):
    X = blobs(900)
    frame = pandas.DataFrame(X, columns=["<script>", "y"])
    frame[NAME] = [f"<img src=x onerror=window.ran=1> {'ABC'[int(x + 6) // 12]}zz" for x in X[:, 0]]
    frame["<b>fare"] = 2
    options = {"keep": [NAME, "<b>fare"], "summarize": "<b>fare:sum", "follow": "s"}
    result = cluster(frame, "s", **options)
    page, (label,) = report("s"), result.predict([[12, 12]]).compute()
    box = page.locator("#map").bounding_box()
    page.mouse.click(box["width"] / 2, box["height"] / 2)
    size, card = result.clusters["size"][label], page.inner_text("#card")
    assert f"{size} rows · id {label} · <b>fare_sum {2 * size}" in card
    assert card.count("<img src=x onerror=window.ran=1> Bzz") == 5
    assert page.inner_text("#clusters .chosen td") == str(label)
    page.click("#card button")
    page.locator("#clusters th button", has_text=NAME).click()
    assert [text[-3] for text in cells(page, 5)] == ["A", "B", "C"]
    search(page, "czZ")
    page.click("#clusters tbody tr")
    assert (len(cells(page, 1)), "Czz" in page.inner_text("#card")) == (1, True)
    assert page.inner_text("#across") == "<script> →"
    assert page.evaluate("window.ran") is None
    page.set_viewport_size({"width": 360, "height": 700})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 360")


@pytest.mark.slow
def test_dragging_the_thresholds_shows_a_command_that_gives_the_count_shown(report):
    cluster(datasets.blobs(30_000, apart=5)[0] @ [[1, 0, 0], [0, 1, 0]], store="s", tile_size=8000)
    page = report("s")
    page.click("a[href='#more']")

    def line(index):
        plot = page.locator("#decision").bounding_box()
        box = page.locator(f"#decision .shapelayer path[data-index='{index}']").last.bounding_box()
        if index:
            return plot["x"] + 150, box["y"] + box["height"] / 2
        return box["x"] + box["width"] / 2, plot["y"] + 300

    def slider():
        box = page.locator("#delta").bounding_box()
        return box["x"] + box["width"] * 0.6, box["y"] + box["height"] / 2

    counts = []
    for start, by in ((slider, (-30, 0)), (lambda: line(1), (0, -150)), (lambda: line(0), (10, 0))):
        before = page.inner_text("#decision-command")
        drag(page, start(), by)
        page.locator("#decision-command", has_not_text=before).wait_for()
        counts.append(int(page.inner_text("#picked").split()[0]))
        assert shown_cut(page, "#decision-command").n_clusters == counts[-1]
    assert len(set(counts)) > 1


def test_the_page_of_groups_lists_them_and_shows_one(report):
    keys = np.repeat(["a b", NAME, "-c"], [300, 200, 100])
    frame = pandas.DataFrame(blobs(600), columns=["x", "y"]).assign(user=keys)
    frame.loc[keys == NAME, ["x", "y"]] = blobs(200, 2)
    cluster(frame, STORE, by="user")
    page = report(STORE)
    assert "user=a b, the largest group" in page.inner_text("aside")
    lines = page.locator("#groups table").first.locator("tbody tr").all_inner_texts()
    assert lines == ["a b\t300\t3", f"{NAME}\t200\t2", "-c\t100\t3"]
    _, _, store, group, *_ = shlex.split(page.locator("#more code").first.inner_text())
    assert count(report(store, group)) == 2
    assert "Label 0 is 3 in the whole" in page.inner_text("aside")
    slide(page, "smallest", 20)
    slide(page, "sensitivity", 20)
    assert f"cuts every group, and gives this one {count(page)} cl" in page.inner_text("#state")
    assert shown_cut(page).group(NAME).n_clusters == count(page)
    picked = int(page.inner_text("#picked").split()[0])
    assert shown_cut(page, "#decision-command").group(NAME).n_clusters == picked
    assert "--cut=picked" in report(STORE, "--cut=picked").locator("#more code").first.inner_text()
    assert page.evaluate("window.ran") is None


def test_the_commands_keep_all_else_and_the_header_says_how_columns_are_used(report):
    frame = pandas.DataFrame(blobs(600), columns=["x", "y"]).assign(n=2, kg=1.5, name="a")
    others = {"noise": True, "max_gap": 2.0, "min_cluster_size": 9, "max_distance": 3.0}
    roles = {"weights": "n", "mass": "kg"}
    cut = cluster(frame, "s", n_neighbors=5, **roles).recut(name="<tight>", **others)
    cluster(frame, "s", n_neighbors=40, **roles)
    page = report("s", "--cut", "<tight>")
    assert page.inner_text("h1").endswith('cut "<tight>"')
    assert page.inner_text("aside p small").endswith(
        'as many times as "n" says. The density is weighed by "kg". Left out: "name".'
    )
    assert_identical(shown_cut(page), cut)
    settings = shown_cut(page, "#decision-command").summary["settings"]
    assert settings.items() >= (others | {"n_neighbors": 5}).items()


def dots(ax):
    return np.asarray(ax.collections[0].get_offsets())


@pytest.mark.slow
def test_wide_rows_get_a_layout_in_which_clusters_lie_apart(report):
    X = np.hstack([np.random.default_rng(0).normal(size=(500, 2)), blobs(500, columns=20)])
    result = cluster(X, "s")
    ax = result.plot.map()
    _, colors = np.unique(ax.collections[0].get_facecolors(), axis=0, return_inverse=True)
    nearest = KDTree(dots(ax)).query(dots(ax), 6)[1]
    assert colors.max() == 2
    assert (colors[nearest] == colors[:, None]).all()
    assert "t-SNE" in report("s").inner_text("#across")
    assert '<img alt="A map of the clusters" src="data:image/png' in result._repr_html_()
    plt.close("all")


def test_xy_takes_columns_or_an_array(report):
    X = blobs(400, columns=5)
    frame = pandas.DataFrame(X, columns=list("abcde")).assign(u=X[:, 0] * 2)
    result = cluster(frame, "s", keep="u")
    for xy in (
        "u,E",
        ["u", "e"],
        frame[["u", "e"]],
        dask.array.asarray(frame[["u", "e"]].to_numpy()),
    ):
        assert sorted(map(tuple, dots(result.plot.map(xy=xy)))) == sorted(
            zip(frame["u"], frame["e"], strict=True)
        )
    np.save("xy.npy", np.where(X[:, :1] > 20, np.nan, X[:, 3:]))
    assert report("s", "--xy", "xy.npy").inner_text("#up") == "↑ y"
    for xy, message in {
        "a": "two columns",
        "a,z": 'no column "z"',
        "no.npy": "Cannot read",
    }.items():
        with pytest.raises(InputError, match=message):
            result.plot.map(xy=xy)
    with pytest.raises(InputError, match=r"shape \(400, 2\)"):
        result.plot.map(xy=X)
    plt.close("all")


@pytest.mark.filterwarnings("ignore:There is only")
@pytest.mark.parametrize(
    ("X", "options"),
    [
        (blobs(100_000), {"scale": "standard"}),
        (blobs(500), {"metric": "haversine", "noise": True}),
        (blobs(500, columns=1), {"n_clusters": 100}),
        (blobs(500, columns=5), {"pca": 2}),
        (blobs(500), {"max_distance": 0}),
        (blobs(1), {}),
    ],
)
def test_every_plot_draws_on_the_given_axes_with_all_centers_and_few_points(X, options):
    result = cluster(X, **options)
    figure, axes = plt.subplots(1, 4)
    for name, ax in zip(("decision_graph", "gamma", "map", "tree"), axes, strict=True):
        assert getattr(result.plot, name)(ax=ax) is ax
        assert sum(len(dots.get_offsets()) for dots in ax.collections) < 55_000
    assert all(len(ax.collections[-1].get_offsets()) == result.n_clusters for ax in axes[:3])
    if X.shape[1] == 2:
        columns = slice(None, None, -1 if "metric" in options else 1)
        np.testing.assert_allclose(
            axes[2].collections[-1].get_offsets(), X[result.center_indices, columns]
        )
    figure.savefig("plots.png")
    plt.close(figure)
