"""What a person does on a page."""

import shlex

from playwright.sync_api import expect

from scripts.benchmarks.report import PATIENCE
from sktdpc_scale import open_result
from tests.helpers import invoke

expect.set_options(PATIENCE / 4)


def slide(page, slider, steps):
    for _ in range(abs(steps)):
        page.locator(f"#{slider}").press("ArrowRight" if steps > 0 else "ArrowLeft")


def search(page, text):
    page.click("#search")
    page.keyboard.press("Control+a")
    page.keyboard.type(text)


def drag(page, start, by):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(start[0] + by[0], start[1] + by[1], steps=3)
    page.mouse.up()


def shown_cut(page, command="#command"):
    """The cut that the page's command gives."""
    program, *arguments = shlex.split(page.inner_text(command))
    assert program == "sktdpc"
    invoke(*arguments)
    return open_result(arguments[1], "picked")
