"""The explorer in headless Chromium: from a slider's release until the new picture is on the screen."""

import shutil
import statistics
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import stochepi as se
from experiments.benchmarks.racing import Settings, duration

_QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
    "--disable-quic",
]
_STATUS = "window.Bokeh?.documents[0]?.get_model_by_name('status')"
# The status line's tags change last in a redraw. Bokeh paints in the next frame; we wait one more.
_STOPWATCH = f"""() => {{
    window.redrawn = new Promise(resolve => {{
        let released
        addEventListener("mouseup", event => released = event.timeStamp, {{capture: true, once: true}})
        {_STATUS}.properties.tags.change.connect(() =>
            requestAnimationFrame(() => requestAnimationFrame(() => resolve(performance.now() - released))))
    }})
}}"""


@contextmanager
def chromium() -> Iterator[Any]:
    """The one on PATH, kept off the network."""
    from playwright.sync_api import sync_playwright

    if not (path := shutil.which("chromium")):
        raise FileNotFoundError("there is no chromium on PATH")
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=path, args=_QUIET) as browser,
    ):
        yield browser


def open_page(page: Any, url: str) -> None:
    page.goto(url)
    page.wait_for_function(f"{_STATUS}?.tags.length && Bokeh.documents[0].is_idle", timeout=180_000)


def slide(page: Any, parameter: str, share: float) -> float:
    """Drag a slider to a share of its length, and return the seconds from its release to the redraw."""
    dial = page.locator(f".parameter-{parameter}")
    dial.locator(".noUi-handle").hover()
    track = dial.locator(".noUi-base").bounding_box()
    page.mouse.down()
    page.mouse.move(track["x"] + share * track["width"], track["y"], steps=2)
    page.evaluate(_STOPWATCH)
    page.mouse.up()
    late = "new Promise((_, reject) => setTimeout(() => reject('no redraw'), 60000))"
    return page.evaluate(f"Promise.race([window.redrawn, {late}])") / 1000


def explorer(settings: Settings) -> None:
    replicates = settings.sized(1000)
    with (
        se.explore("school", replicates=replicates, seed=1, browser=False, wait=False) as site,
        chromium() as browser,
    ):
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        open_page(page, site.url)
        # Values of beta at which most runs take off, which is the most work.
        _, *times = (slide(page, "beta", (0.5, 0.7, 0.9)[k % 3]) for k in range(1 + 3 * settings.repeats))
    spread = f"({duration(min(times))} to {duration(max(times))})"
    print(f"\nschool with {replicates:,} replicates, from a slider's release to the redraw")
    print(f"  {duration(statistics.median(times))} {spread}", flush=True)
