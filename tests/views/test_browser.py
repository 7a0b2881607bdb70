"""The explorer and the report in headless Chromium."""

import base64
import os
import shutil
from contextlib import contextmanager
from urllib.parse import urlsplit
from xml.etree import ElementTree

import pandas as pd
import pytest
from playwright.sync_api import expect

import stochepi as se
from experiments.benchmarks.explorer import chromium, open_page, slide

expect.set_options(timeout=60_000)
NAME, LABEL = "<script>alert(1)</script> $$x$$", "$$5 to $9$$ <b>"
AWKWARD = se.Model(
    name=NAME,
    infected=["I"],
    groups={"income": [LABEL, "=rich"]},
    compartments={"S[income]": 50, "I[income]": 1},
    parameters={"b": {"value": 0.02, "about": f"paid {LABEL}"}},
    transitions={"infection": "S[a] -> I[a] @ b * S[a] * sum(I)", "recovery": "I[a] -> @ I[a]"},
    totals={"cost": {"value": f"I['{LABEL}']", "about": LABEL}},
    run={"until": 10},
)


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("there is no chromium on PATH")
    with chromium() as launched:
        yield launched


@contextmanager
def watched(browser, url):
    """A page that must raise no error, open no dialog, and ask nothing of any other origin."""
    page, requests, faults = browser.new_page(viewport={"width": 1300, "height": 1000}), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("websocket", lambda socket: requests.append(socket.url))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    try:
        yield page
    finally:
        page.close()
    assert faults == []
    assert {urlsplit(r).netloc for r in requests if not r.startswith(("data:", "blob:"))} == {
        urlsplit(url).netloc
    }


@contextmanager
def explored(browser, model):
    with (
        se.explore(model, replicates=50, seed=1, workers=1, browser=False, wait=False) as explorer,
        watched(browser, explorer.url) as page,
    ):
        open_page(page, explorer.url)
        yield page


def picture(page):
    return page.locator("canvas").first.evaluate("canvas => canvas.toDataURL()")


def type_in(page, place, text):
    page.locator(f"{place} input").fill(text)
    page.keyboard.press("Enter")


def download(page, label, folder):
    with page.expect_download() as started:
        page.get_by_role("button", name=label).click()
    started.value.save_as(path := folder / started.value.suggested_filename)
    return path


@pytest.mark.parametrize(("name", "parameter"), [("school", "beta"), ("severity", "aip")])
def test_a_slider_changes_the_plot_and_the_numbers(browser, name, parameter):
    with explored(browser, name) as page:
        shown = page.locator(".card b").first
        before = picture(page), shown.inner_text()
        slide(page, parameter, 0.8)
        value = float(page.locator(f".parameter-{parameter} input").input_value())
        assert float(shown.inner_text()) == pytest.approx(
            se.r0(name, parameters={parameter: value}), rel=5e-3
        )
        assert picture(page) != before[0]
        assert shown.inner_text() != before[1]
        assert page.get_by_text("MLP: money for lost productivity").count() == (name == "severity")


def test_a_slider_can_go_back_to_where_it_was_before_a_reset(browser):
    with explored(browser, "school") as page:
        slide(page, "alpha", 1)
        page.get_by_role("button", name="Reset the parameters").click()
        expect(page.locator(".card b").first).to_have_text("3.32")
        slide(page, "alpha", 1)
        expect(page.locator(".status")).to_contain_text("alpha = 2")


def test_errors_warnings_pinning_and_downloads(browser, tmp_path):
    with explored(browser, "school") as page:
        page.get_by_role("button", name="Pin").click()
        expect(page.locator(".card").first).to_contain_text("pinned: 3.32")
        type_in(page, ".parameter-beta", "alfa / N")
        expect(page.locator(".error")).to_contain_text("did you mean 'alpha'")
        type_in(page, ".parameter-beta", "0.004")
        page.locator(".engine select").select_option("binomial")
        expect(page.locator(".warning")).to_contain_text("dt=0.1 is coarse")
        expect(page.locator(".error")).to_have_count(0)

        model = se.load(download(page, "Model file", tmp_path))
        table = pd.read_csv(download(page, "CSV", tmp_path)).groupby("setting")["50%"]
    with pytest.warns(se.StochepiWarning, match="coarse"):
        again = se.simulate(model, workers=1)
    assert (model.parameters["beta"], again.engine) == (0.004, "binomial")
    assert table.get_group("current").tolist() == again.quantiles([0.5])["I", 0.5].tolist()
    assert table.get_group("pinned").max() < table.get_group("current").max()


def test_the_page_shows_text_as_typed_under_every_switch(browser, tmp_path):
    with explored(browser, AWKWARD) as page:
        assert page.title() == page.locator("h1").inner_text() == NAME
        expect(page.get_by_text(f"paid {LABEL}")).to_be_visible()
        page.locator(".group select").select_option(label="By income")
        expect(page.locator(".key").first).to_have_text(f"I [{LABEL}]")
        for switch in ("Log scale", "Shares", "Daily change", "Separate"):
            page.get_by_role("button", name=switch).click()
        expect(page.locator(".key")).to_have_count(0)
        expect(page.get_by_text(f"I [{LABEL}]")).to_be_visible()
        table = pd.read_csv(download(page, "CSV", tmp_path))
    assert table.loc[0, ["name", "unit"]].tolist() == [
        f"I [{LABEL}]",
        "Share of the initial group: daily change",
    ]


def test_the_report_shows_text_as_typed(browser, tmp_path):
    se.report(AWKWARD, path := tmp_path / "report.html", replicates=50, precision=0.1, seed=1, workers=1)
    with watched(browser, path.as_uri()) as page:
        page.goto(path.as_uri())
        assert page.title() == page.locator("h1").inner_text() == NAME
        assert page.locator("script").count() == 0
        expect(page.get_by_role("cell", name=f"paid {LABEL}")).to_be_visible()
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        source = page.get_by_alt_text("The same runs by income").get_attribute("src")
    figure = ElementTree.fromstring(base64.b64decode(source.partition(",")[2]))
    assert {LABEL, f"{NAME}: by income"} <= {text.strip() for text in figure.itertext()}


def test_tracing_is_explored_on_agents_alone(browser):
    with explored(browser, "contact-tracing") as page:
        assert page.locator(".engine option").all_inner_texts() == ["auto", "agents"]
        expect(page.get_by_text("Dashed: the well-mixed ODE")).to_be_visible()
        before = picture(page)
        slide(page, "coverage", 0.9)
        assert picture(page) != before
        expect(page.locator(".warning, .error")).to_have_count(0)
