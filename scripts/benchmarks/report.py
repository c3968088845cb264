"""The report in a real browser with no network: size, errors, the time of a step, and screenshots.

python -m scripts.benchmarks.report FOLDER [places town blobs banking77]
"""

import gzip
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas
from playwright.sync_api import sync_playwright

from scripts import datasets
from scripts.benchmarks.measure import sktdpc
from sktdpc_scale import cluster

PATIENCE = 180_000  # Milliseconds. With no graphics card, a busy machine draws a page slowly.
FLAGS = [
    *("--disable-gpu", "--disable-quic", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync"),
]
DRAWN = "async () => { for (const _ of [1, 2]) await new Promise(requestAnimationFrame); }"


@contextmanager
def offline_page(browser: str, errors: list[str]) -> Iterator[Any]:
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser, args=FLAGS).new_page(
            offline=True
        )
        page.set_default_timeout(PATIENCE)
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("console", lambda note: note.type == "error" and errors.append(note.text))
        yield page


def places(store: Path) -> None:
    datasets.places().to_parquet(store.with_suffix(".parquet"))
    with chdir(store.parent):
        cluster(
            "places.parquet",
            store,
            keep="name,country,population",
            summarize="population:sum",
            stability=5,
        )


def town(store: Path) -> None:
    cluster(datasets.town(0)[0], store, noise=True, stability=5)


def blobs(store: Path) -> None:
    cluster(datasets.blobs(10**7)[0], store)


def banking77(store: Path) -> None:
    folder = datasets.SHARED / "embeddings"
    texts = gzip.decompress((folder / "banking77.txt.gz").read_bytes()).decode().splitlines()
    vectors = list(np.load(folder / "banking77.npz")["X"].astype(np.float32))
    cluster(
        pandas.DataFrame({"text": texts, "vector": vectors}),
        store,
        metric="cosine",
        keep="text",
        stability=5,
    )


def timed_step(page: Any, slider: str, key: str) -> float:
    """From the key to the frame after the one that draws it."""
    page.focus(slider)
    started = time.perf_counter()
    page.keyboard.press(key)
    page.evaluate(DRAWN)
    return time.perf_counter() - started


def measure(page: Any, report: Path) -> float:
    """Takes screenshots, and returns the slowest step."""
    for name, width, height in ("phone", 390, 800), ("laptop", 1400, 800):
        page.set_viewport_size({"width": width, "height": height})
        page.goto(report.as_uri())
        page.locator("#picked", has_text="picked").wait_for()
        page.screenshot(path=report.with_name(f"{report.stem}-{name}.png"))
    page.locator("#clusters tbody tr").nth(2).click()
    page.screenshot(path=report.with_name(f"{report.stem}-picked.png"))
    page.locator("#more").screenshot(path=report.with_name(f"{report.stem}-more.png"))
    steps = [("#sensitivity", "ArrowRight")] * 5 + [("#smallest", "ArrowRight")] * 3
    return max(timed_step(page, *step) for step in steps + [("#sensitivity", "ArrowLeft")] * 6)


if __name__ == "__main__":
    sets = {each.__name__: each for each in (places, town, blobs, banking77)}
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    for name in sys.argv[2:] or sets:
        report, errors = Path(sys.argv[1], f"{name}.html").resolve(), []
        with tempfile.TemporaryDirectory() as temporary:
            sets[name](Path(temporary, f"{name}.zarr"))
            run = sktdpc("report", f"{name}.zarr", "-o", report, cwd=temporary)
        with offline_page(shutil.which("chromium") or "chromium", errors) as page:
            slowest = measure(page, report)
        print(
            f"{name}: {report.stat().st_size / 1e6:.1f} MB, written in {run['wall']:.0f} s with a "
            f"peak of {run['peak'] / 1e6:.0f} MB; slowest step {slowest:.2f} s; errors: {errors}",
            flush=True,
        )
