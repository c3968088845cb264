import json
import os
import shlex
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pandas
import pytest
from playwright.sync_api import sync_playwright

from scripts import datasets
from sktdpc_scale import cluster
from tests.helpers import blobs, require, sktdpc

NAME = "</script><script>window.ran=1</script>"
STORE = "it's a $(store)"
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture
def page():
    browser = os.environ.get("CHROMIUM") or shutil.which("chromium")
    require(browser, "Chromium is not on PATH, and CHROMIUM is not set")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=browser, args=FLAGS).new_page()


def drag(page, start, by):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(start[0] + by[0], start[1] + by[1], steps=3)
    page.mouse.up()


def test_dragging_the_thresholds_shows_a_command_that_gives_the_count_shown(page):
    frame = pandas.DataFrame(datasets.blobs(30_000, apart=5)[0], columns=["<script>", NAME])
    cluster(frame, store=STORE, tile_size=4000)
    sktdpc("report", STORE, "-o", "report.html")
    errors, requests = [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(f"file://{os.path.abspath('report.html')}")
    page.locator("#picked", has_text="picked").wait_for()
    page.evaluate("document.getElementById('decision').scrollIntoView()")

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
        before = page.inner_text("#command")
        drag(page, start(), by)
        page.wait_for_function(
            "before => document.getElementById('command').textContent !== before", arg=before
        )
        counts.append(int(page.inner_text("#picked").split()[0]))
        program, *arguments = shlex.split(page.inner_text("#command"))
        assert program == "sktdpc"
        assert json.loads(sktdpc(*arguments, "--json").stdout)["n_clusters"] == counts[-1]
    assert len(set(counts)) > 1

    assert page.locator("#clusters th").all_inner_texts()[2:4] == ["<script>", NAME]
    assert page.locator("#map .xtitle").text_content() == "<script>"
    assert page.evaluate("window.ran") is None
    assert (errors, len(requests)) == ([], 1)
    page.set_viewport_size({"width": 360, "height": 700})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 360")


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
