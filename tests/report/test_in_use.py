"""The page as people use it: in two browsers, from a file and from a server, by mouse and touch."""

import contextlib
import functools
import http.server
import io
import os
import re
import shutil
import threading

import matplotlib.pyplot as plt
import numpy as np
import pandas
import pytest
import xarray
from playwright.sync_api import expect, sync_playwright

from scripts import datasets
from scripts.benchmarks.report import DRAWN, FLAGS, PATIENCE
from sktdpc_scale import cluster, open_result
from sktdpc_scale.query import words
from sktdpc_scale.report import content, stops
from sktdpc_scale.report import page as page_module
from tests.helpers import blobs, fixes, invoke, require, shop
from tests.report.acting import search, shown_cut, slide

LAPTOP, PHONE = {"width": 1280, "height": 760}, {"width": 390, "height": 780}
# Where the map shows a color, in the pixels of its canvas.
INKED = """() => {
  const canvas = document.getElementById("map"), found = [];
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  for (let i = 0; i < data.length; i += 4) {
    const spread = Math.abs(data[i] - data[i + 1]) + Math.abs(data[i + 1] - data[i + 2]);
    const x = i / 4 % canvas.width;
    if (spread > 60 && data[i + 3] > 200) found.push(x, (i / 4 - x) / canvas.width);
  }
  return found.join(" ");
}"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("pages")


@pytest.fixture(scope="module")
def server(folder):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as served:
        threading.Thread(target=served.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{served.server_port}"
        served.shutdown()


@pytest.fixture(
    scope="module", params=["chromium", pytest.param("firefox", marks=pytest.mark.slow)]
)
def browser(request):
    if request.param == "chromium":
        require(path := os.environ.get("CHROMIUM") or shutil.which("chromium"), "no Chromium")
        options = {"args": FLAGS}
    else:
        require(path := shutil.which("firefox-esr") or shutil.which("firefox"), "no Firefox")
        options = {"channel": "moz-firefox"}
    with sync_playwright() as playwright:
        yield getattr(playwright, request.param).launch(executable_path=path, **options)


def places(store):
    frame = datasets.places()
    frame = frame[(frame["population"] > 100_000) | (frame.index % 16 == 0)]
    frame = frame.assign(size=frame["population"] // 7, fare=0.0)
    frame.loc[frame["name"] == "São Paulo", "fare"] = 51_685_248.61
    options = {"keep": "name,population,size,fare", "summarize": "population:sum,fare:sum"}
    cluster(frame, store, sensitivity=3, stability=2, **options)


def weighed(store):
    frame = pandas.DataFrame(blobs(300) / [9, 1], columns=["lat", "lon"])
    frame = frame.assign(w=3, a=None, b="bee", lon=frame["lon"] + 100)
    with pytest.warns(UserWarning, match="n_neighbors is lowered"):
        cluster(frame, store, weights="w", keep="a,b", n_neighbors=1000, n_clusters=3)


def villages(store):
    """A town, a hamlet far away, and a row with no place."""
    rng = np.random.default_rng(0)
    rows = [rng.normal([48.9, 2.3], 0.02, (4500, 2)), rng.normal([43.3, 5.4], 0.002, (8, 2))]
    frame = pandas.DataFrame(np.vstack([*rows, [[np.nan, 0]]]), columns=["lat", "lon"])
    frame["name"] = ["Saint-Denis"] * 4500 + ["L'Estaque"] * 8 + ["Atlantis"]
    cluster(frame, store, keep="name", missing="skip", n_neighbors=5, n_clusters=2)


def towns(store, **cut):
    cluster(datasets.places()[["latitude", "longitude"]][::30], store, metric="haversine", **cut)


def halves(store):
    """A raster with two kinds of cells, and no data in its upper left quarter."""
    values = np.random.default_rng(0).normal(size=(40, 60, 2))
    values[:, 30:] += 20
    values[:20, :30] = np.nan
    coords = {"y": 1000 - 10.0 * np.arange(40), "x": 10.0 * np.arange(60)}
    cluster(xarray.DataArray(values, coords, ("y", "x", "band")), store)


STORES = {
    "places": places,
    "halves": halves,
    "weighed": weighed,
    "villages": villages,
    "shop": lambda store: cluster(shop(400)[0].replace({"tier": {"plus": "<i>+"}}), store),
    "two": lambda store: cluster(fixes(0, [0, 5], 300), store),
    "near": functools.partial(towns, max_distance=150_000, noise=True),
    "gap": functools.partial(towns, max_gap=100_000, min_cluster_size=3),
}


@pytest.fixture(params=[pytest.param("file", marks=pytest.mark.slow), "loopback"])
def opened(request, browser, folder, server):
    """Opens the page of one of the STORES. It must raise no error, and reach for no network."""
    errors, stack = [], contextlib.ExitStack()

    def open_page(name, viewport=LAPTOP):
        if not (path := folder / f"{name}.html").exists():
            STORES[name](folder / name)
            invoke("report", folder / name, "-o", path)
        context = browser.new_context(viewport=viewport, has_touch=viewport is PHONE)
        context.set_default_timeout(PATIENCE)
        page = stack.enter_context(context).new_page()
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.route(re.compile("^https:"), lambda r: (errors.append(r.request.url), r.abort()))
        page.goto(path.as_uri() if request.param == "file" else f"{server}/{path.name}")
        page.evaluate("texts.ready")
        return page

    with stack:
        yield open_page
    assert errors == []


def is_firefox(page):
    return page.context.browser.browser_type.name == "firefox"


def tap(page, x, y):
    """Firefox's driver has no touch."""
    (page.mouse.click if is_firefox(page) else page.touchscreen.tap)(x, y)


def tab_to(page, selector, key="Tab"):
    for _ in range(60):
        if page.locator(f"{selector}:focus").count():
            return
        page.keyboard.press(key)
    pytest.fail(f"{key} does not reach {selector}")


def column(page, name):
    heads = page.locator("#clusters th").all_inner_texts()
    return page.locator(f"#clusters td:nth-child({heads.index(name) + 1})").all_inner_texts()


def numbers(page, name):
    return [float(text.replace(",", "")) for text in column(page, name)]


def inked(page):
    page.evaluate(DRAWN)
    return np.array(page.evaluate(INKED).split(), int).reshape(-1, 2)


@pytest.mark.slow
def test_the_search_finds_the_cluster_that_holds_a_place(opened, folder):
    page = opened("places")
    rows = open_result(folder / "places").to_dataframe().compute()
    for typed, name in ("Paris", "Paris"), ("LONDON", "London"), ("sao paulo", "São Paulo"):
        search(page, typed)
        found = dict(zip(numbers(page, "label"), column(page, "match"), strict=True))
        expected = set(rows["label"][rows["name"] == name])
        assert {label for label, text in found.items() if text == name} == expected
        assert column(page, "match")[0] == name
    assert page.inner_text("#covered") == f"Searched the text of all {len(rows):,} rows."
    page.press("#search", "Enter")
    expect(page.locator("#card")).to_contain_text("It holds São Paulo in name")
    expect(page.locator("#tip")).to_contain_text("name São Paulo")
    page.locator("#levels button").first.click()
    coarse = shown_cut(page).labels.compute()
    assert numbers(page, "label")[0] in coarse[rows["name"] == "São Paulo"]


@pytest.mark.slow
def test_the_table_is_exact_clear_and_sorts_from_its_top(opened, folder):
    page, table = opened("places"), open_result(folder / "places").clusters
    heads = page.locator("#clusters th").all_inner_texts()
    assert heads[:5] == ["label", "size", "stability", "population_sum", "fare_sum"]
    assert {"center's population", "center's size"} <= set(heads[5:])
    assert len(set(heads)) == len(heads)
    box = page.locator("#clusters th", has_text="population_sum").bounding_box()
    assert box["x"] + box["width"] <= LAPTOP["width"]
    page.locator("#clusters tbody tr").nth(60).click()
    page.locator("#clusters th button", has_text="fare_sum").click()
    assert page.evaluate("document.getElementById('clusters').scrollTop") == 0
    assert column(page, "fare_sum")[0] == "51,685,248.61"
    page.locator("#clusters th button", has_text="stability").click()
    assert numbers(page, "stability")[0] == pytest.approx(table["stability"].min(), abs=0.0051)
    assert page.locator("#clusters .unstable").count() == (table["stability"] < 0.6).sum() > 0
    pandas.testing.assert_frame_equal(shown_cut(page).clusters, table)


def test_a_raster_is_an_image_with_no_seams_whose_cells_can_be_clicked(opened):
    page = opened("halves")
    ink, box = inked(page), page.locator("#map").bounding_box()
    low, size = ink.min(axis=0), np.ptp(ink, axis=0) + 1
    assert size[0] / size[1] == pytest.approx(1.5, abs=0.02)
    assert len(ink) / size.prod() == pytest.approx(0.75, abs=0.01)
    assert not ((ink - low) / size < 0.49).all(axis=1).any()
    for at, rows in ((0.2, 0.8), "600"), ((0.8, 0.2), "1,200"):
        page.mouse.click(*(low + size * at + [box["x"], box["y"]]).tolist())
        expect(page.locator("#card")).to_contain_text(rows)


def test_the_page_leads_with_levels_and_stability(opened, folder):
    page, result = opened("places"), open_result(folder / "places")
    assert f"Stability: {result.summary['stability']:.2f}" in page.inner_text("#stability")
    assert 'on columns "latitude", "longitude" with the haversine' in page.inner_text("aside")
    assert "They are striped" in page.inner_text("#stability")
    for level, sensitivity, count in result.levels.itertuples(index=False):
        page.locator("#levels button").nth(level).click()
        assert page.inner_text("#count") == f"{count} clusters"
        shown = f"level {level}" if sensitivity < 1e-3 else f"{sensitivity:g}"
        assert page.inner_text("#sensitivity-value") == shown
        if not level:
            assert "--level 0" in page.inner_text("#command")
            assert shown_cut(page).n_clusters == count
        assert page.inner_text("#levels [aria-pressed=true]") == str(count)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["near", "gap"])
def test_the_sliders_give_the_figures_of_their_command_under_noise_and_gaps(opened, name):
    page = opened(name)
    for step in ("sensitivity", -4), ("smallest", 2):
        slide(page, *step)
        table = shown_cut(page).clusters
        assert page.inner_text("#count") == f"{len(table)} clusters"
        assert numbers(page, "size") == list(table["size"][numbers(page, "label")])


@pytest.mark.slow
def test_the_decision_graph_says_where_its_points_end(opened):
    page = opened("places")
    expect(page.locator("#picked")).to_have_text(re.compile(r"^[\d,]+ centers picked"))
    for name in "rho", "delta":
        page.locator(f"#{name}").press("Home")
    expect(page.locator("#picked")).to_contain_text("cannot count")
    assert re.search(r"end at the dotted line.*from delta \d", page.inner_text("#beyond"))


@pytest.mark.slow
def test_the_keyboard_keeps_its_place_and_back_leaves_the_controls_in_step(opened, server):
    page = opened("near")
    page.click("#search")
    tab_to(page, "#clusters tbody tr:nth-child(2)")
    label, focused = column(page, "label")[2], page.locator("#clusters tr:focus td").first
    for key in "Tab", "Enter":
        page.keyboard.press(key)
    expect(page.locator("#card h2")).to_have_text(f"Cluster {label}")
    expect(focused).to_have_text(label)
    tab_to(page, "#card button", "Shift+Tab")
    page.keyboard.press("Escape")
    expect(page.locator("#card")).to_be_hidden()
    expect(focused).to_have_text(label)
    page.locator("#clusters th button").first.press("Enter")
    expect(page.locator("#clusters th button:focus")).to_have_text("label")
    page.locator("#sensitivity").press("ArrowLeft")
    if is_firefox(
        page
    ):  # Its driver loses a page that it goes back to. A reload restores forms too.
        page.reload()
    else:
        page.goto(server)
        page.go_back()
    expect(page.locator("#count")).to_contain_text("clusters")
    at = page.evaluate("tree.sensitivities[document.getElementById('sensitivity').value]")
    assert float(page.inner_text("#sensitivity-value")) == at


@pytest.mark.slow
def test_a_phone_shows_the_card_and_the_values_and_keeps_its_zoom_when_it_is_turned(opened):
    page = opened("places", PHONE)
    (row := page.locator("#clusters tbody tr").nth(5)).scroll_into_view_if_needed()
    tap(page, 100, row.bounding_box()["y"] + 10)
    card, below = page.locator("#card").bounding_box(), page.locator("#map").bounding_box()
    assert below["y"] + below["height"] - 1 <= card["y"] <= PHONE["height"] - card["height"]
    spots = inked(page)
    tap(page, *spots[len(spots) // 2].tolist())
    expect(page.locator("#tip")).to_contain_text(
        re.compile(r"Cluster \d+ row \d+name .*population")
    )
    scale = page.inner_text("#scale")
    page.set_viewport_size({"width": PHONE["height"], "height": PHONE["width"]})
    assert len(inked(page))
    assert page.inner_text("#scale") == scale
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["height"]


@pytest.mark.slow
def test_the_globe_goes_round_and_weights_and_blanks_are_told_as_such(opened):
    page = opened("weighed")
    assert page.locator("#warnings").bounding_box()["y"] < 60
    assert "n_neighbors is lowered" in page.inner_text("#warnings")
    page.mouse.move(*(spots := inked(page))[len(spots) // 2].tolist())
    expect(page.locator("#tip")).to_have_text(re.compile(r"^Cluster \d row \d+b bee\s*$"))
    for _ in range(4):
        page.click("#farther")
    seen = []
    for _ in range(8):  # Over a whole turn to the east.
        page.mouse.move(700, 700)
        page.mouse.down()
        page.mouse.move(500, 700)
        page.mouse.up()
        seen.append(bool(len(inked(page))))
    assert any(seen[seen.index(False) :]) if False in seen else all(seen)
    page.click("#clusters tbody tr")
    assert sum(numbers(page, "weight")) == 900
    assert re.match(r"weight \d+ ", page.inner_text("#card p"))
    assert page.inner_text("#card li").startswith("b bee row")


@pytest.mark.slow
def test_streets_are_offered_only_where_a_referer_is_sent(opened, server):
    page, referers, tile = opened("weighed"), [], io.BytesIO()
    if page.url.startswith("file:"):
        assert not page.is_visible("#streets")
        assert "from a web server" in page.inner_text("#more")
        return
    plt.imsave(tile, np.zeros((2, 2)), format="png")

    def serve(route):
        referers.append(route.request.headers.get("referer"))
        route.fulfill(body=tile.getvalue(), content_type="image/png")

    page.route(re.compile(r"^https://tile\.openstreetmap\.org/\d+/\d+/\d+\.png"), serve)
    with page.expect_response(re.compile("openstreetmap")):
        page.check("#streets")
    assert set(referers) == {f"{server}/"}
    expect(page.locator("#credit a")).to_have_attribute(
        "href", "https://www.openstreetmap.org/copyright"
    )
    page.locator("#credit a").hover()


@pytest.mark.slow
def test_a_page_keeps_to_its_size_and_says_what_the_search_covered(opened, folder, monkeypatch):
    monkeypatch.setattr(content, "_MAP_POINTS", 3000)
    monkeypatch.setattr(page_module, "MOST_BYTES", most := 6_000_000)
    texts = [f"row{i} " + np.random.default_rng(i).bytes(300).hex() for i in range(6000)]
    frame = pandas.DataFrame(blobs(6000), columns=["x", "y"]).assign(text=texts)
    monkeypatch.setitem(STORES, "long", lambda store: cluster(frame, store, keep="text"))
    page = opened("long")
    assert 0.95 * most < (folder / "long.html").stat().st_size <= most
    search(page, texts[0][-20:])
    assert numbers(page, "label") == [open_result(folder / "long").labels[0].compute()]
    told = re.search(r"the text of the first ([\d,]+) of 6,000 rows", page.inner_text("#covered"))
    covered = int(told[1].replace(",", ""))
    for row, count in (covered - 1, 1), (covered, 0):
        search(page, texts[row][-20:])
        assert len(numbers(page, "label")) == count


def test_the_whole_page_works_by_keyboard_alone(opened):
    page = opened("villages")
    press, card = page.keyboard.press, page.locator("#card")
    tab_to(page, "#map")
    whole, scale = inked(page), page.inner_text("#scale")
    press("ArrowRight")
    assert inked(page)[:, 0].mean() == pytest.approx(whole[:, 0].mean() - 40, abs=2)
    press("+")
    expect(page.locator("#scale")).not_to_have_text(scale)
    tab_to(page, "#centers")
    press("Space")
    assert page.is_checked("#centers")
    tab_to(page, "#all")
    press("Enter")
    expect(page.locator("#scale")).to_have_text(scale)
    tab_to(page, "#levels button")
    press("Enter")
    tab_to(page, "#smallest")
    press("End")
    assert (page.inner_text("#count"), shown_cut(page).n_clusters) == ("1 cluster", 1)
    tab_to(page, "#reset")
    press("Enter")
    tab_to(page, "aside .command button")
    press("Enter")
    expect(page.locator("aside .command button")).to_have_text(re.compile("Copied|Selected"))
    tab_to(page, "#search")
    page.keyboard.type("estaqx")
    press("Backspace")
    for key in "Control+a", "Control+x", "Control+v", "Enter":
        press(key)
    assert (page.input_value("#search"), numbers(page, "size")) == ("estaq", [8])
    expect(card).to_contain_text("It holds L'Estaque in name")
    for key in "Control+a", "Delete", "Escape":
        press(key)
    expect(card).to_be_hidden()
    tab_to(page, "#clusters th:nth-child(2) button")
    press("Enter")
    assert numbers(page, "size") == [8, 4500]
    tab_to(page, "#clusters tbody tr")
    for key in "End", "Enter", "Escape":
        press(key)
    tab_to(page, "#map", "Shift+Tab")
    press("ArrowUp")
    press("Enter")
    expect(card).to_contain_text("4,500 rows")
    tab_to(page, "aside > a")
    press("Enter")
    before = page.inner_text("#decision-command")
    tab_to(page, "#delta")
    press("PageUp")
    expect(page.locator("#decision-command")).not_to_have_text(before)
    count = shown_cut(page, "#decision-command").n_clusters
    assert page.inner_text("#picked").startswith(f"{count} center")
    press("Home")
    assert shown_cut(page, "#decision-command").n_clusters > count


@pytest.mark.parametrize("viewport", [LAPTOP, PHONE])
def test_the_search_says_what_it_found_where_it_can_be_seen(opened, viewport):
    page = opened("villages", viewport)
    for typed, told in ("nowhere", "Nothing found."), ("atlan", "Found in a skipped row: Atlantis"):
        search(page, typed)
        assert page.inner_text("#covered").startswith(told)
    for typed, name in ("l estaque", "L'Estaque"), ("saint denis", "Saint-Denis"):
        search(page, typed)
        assert column(page, "match") == [name]
    row = page.locator("#clusters tbody tr").bounding_box()
    # A phone's keyboard takes the lower half.
    assert 0 < row["y"] < viewport["height"] / (1 + (viewport is PHONE)) - row["height"]
    (tap if viewport is PHONE else lambda _, *at: page.mouse.click(*at))(
        page, row["x"] + 9, row["y"] + 9
    )
    expect(page.locator("#card")).to_be_in_viewport()


@pytest.mark.parametrize("name", ["villages", "two"])
def test_all_shows_every_cluster_with_a_margin_and_a_card_hides_none(opened, name):
    page = opened(name)
    page.click("#nearer")
    page.click("#all")
    spots, box = inked(page), page.locator("#map").bounding_box()
    assert (spots.min(axis=0) > 30).all()
    assert (spots.max(axis=0) < np.array([box["width"], box["height"]]) - 30).all()
    assert np.ptp(spots, axis=0).max() > 500
    page.mouse.click(*spots[0].tolist())
    card = page.locator("#card").bounding_box()
    under = inked(page) < [card["x"] + card["width"], card["y"] + card["height"]]
    assert len(under)
    assert not under.all(axis=1).any()


def test_a_page_with_too_many_clusters_says_so_and_stays_readable(opened, monkeypatch):
    monkeypatch.setattr(content, "_MOST_LISTED", 4)
    monkeypatch.setattr(stops, "MOST_CLUSTERS", 4)
    monkeypatch.setitem(STORES, "many", lambda s: cluster(blobs(900, 6), s, sensitivity=0.03))
    page = opened("many")
    assert "sorts and lists only the 4 largest" in page.inner_text("#sorted")
    monkeypatch.setitem(STORES, "dust", lambda s: cluster(blobs(900, 6), s))
    page = opened("dust")
    for button in page.locator("#levels [aria-pressed=true]").all():
        expect(button).to_have_css("color", "rgb(255, 255, 255)")


def test_a_stability_is_not_rounded_into_another_verdict(opened, monkeypatch):
    values = [0.599, 0.6, 0.7451]
    monkeypatch.setitem(STORES, "shaky", lambda s: cluster(blobs(300), s, stability=1))
    facts = [{"name": "stability", "kind": "stability", "values": values}]
    monkeypatch.setattr(content, "_facts", lambda *_: facts)
    page = opened("shaky")
    assert column(page, "stability") == list(map(words.rated, values)) == ["0.59", "0.60", "0.74"]
    page.click("#clusters tbody tr")
    assert "stability 0.59 (unstable)" in page.inner_text("#card")


@pytest.mark.parametrize("viewport", [LAPTOP, pytest.param(PHONE, marks=pytest.mark.slow)])
def test_the_card_of_a_prepared_table_tells_and_shows_each_column(opened, folder, viewport):
    page, result = opened("shop", viewport), open_result(folder / "shop")
    page.locator("#clusters tbody tr", has_text="tier <i>+").click()
    assert page.locator("#profile").inner_text() in repr(result)
    expect(page.locator("#card figure")).to_have_count(6)
    tier = page.locator("#card figure", has_text="tier")
    assert tier.locator(".under small").all_inner_texts() == ["<i>+", "free", "gold"]
    own, every = (tier.locator(f".bars {tag}").first.bounding_box()["height"] for tag in "bi")
    assert own > 2 * every > 0
    expect(page.locator("#card ul")).to_contain_text("tier <i>+")
