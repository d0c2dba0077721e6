"""The report in a real browser, and results in a real notebook."""

import shutil

import nbformat
import pytest
from helpers import make_trial, run
from nbclient import NotebookClient
from playwright.sync_api import sync_playwright

BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]
TITLE = "<script>document.title = 'ran'</script> & more"


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium on the PATH")
def test_the_page_in_a_browser(tmp_path):
    results = run(make_trial(600), "y ~ A | age + weight + site + female")
    results.report(tmp_path / "report.html", title=TITLE, labels={"age": "<img src=x>"})
    requests = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=BROWSER, args=QUIET).new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())
        assert page.title() == page.inner_text("h1") == TITLE
        assert "with <img src=x> (adjusted" in page.inner_text("body")
        assert page.evaluate("[...document.images].every(x => x.naturalWidth > 0 && x.alt)")
        page.set_viewport_size({"width": 380, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= 380
        # A4 less its margins is 680 pixels wide, and Letter 943 high.
        page.set_viewport_size({"width": 680, "height": 943})
        page.emulate_media(media="print")
        forest = page.locator("figure").first.bounding_box()
        assert forest["y"] + forest["height"] <= 943
    assert [url for url in requests if not url.startswith("data:")] == [page.url]


def test_a_notebook_shows_a_table_and_each_figure_once():
    cells = [
        "from hetest import HetTest; results = HetTest.from_scores(range(99), "
        "list(range(99))).fit(n_boot=99)",
        "results",
        "results.plot_forest()",
        "figure = results.plot_cate()",
        "figure",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(each) for each in cells])
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%matplotlib inline"))
    _, _, table, *figures = (cell.outputs for cell in NotebookClient(notebook).execute().cells)
    assert "<table>" in table[0].data["text/html"]
    assert [
        sum("image/png" in each.get("data", ()) for each in outputs) for outputs in figures
    ] == [1, 1, 1]
