"""The report in headless Chromium, used as a reader would."""

import numpy as np
import pytest

from cvxdag.report import write_report
from tests.benchmarks.report import large_result
from tests.graphs import learn
from tests.report.support import find_browser, launched
from tests.series import process

SCRIPT, FORMULA, IMAGE = "</script><script>alert(1)", "=1+1", '"><img src=x onerror=alert(1)>'
NAMES = {"a": SCRIPT, "b": FORMULA, "c": IMAGE, "d": "Döllnitz 温度", "e": "__proto__"}
EFFECTS = {("a", "b", 0): 0.9, ("b", "c", 0): 0.4, ("d", "b", 1): 0.25, ("c", "e", 0): 0.2}
RANKED = [(NAMES[cause], NAMES[effect]) for cause, effect, _ in EFFECTS]


@pytest.fixture(scope="module")
def browser():
    pytest.importorskip("playwright")
    if not (executable := find_browser()):
        pytest.skip("there is no Chromium on the PATH or in CVXDAG_BROWSER")
    with launched(executable) as running:
        yield running


@pytest.fixture(scope="module")
def report(browser, tmp_path_factory):
    path, data = tmp_path_factory.mktemp("report") / "report.html", process(EFFECTS, 8000, "abcde")
    write_report(learn(data.rename(columns=NAMES)), path, title=SCRIPT)
    return path


@pytest.fixture
def visit(browser):
    """Open files. Afterwards, none may have asked for anything, failed, or raised a dialog."""
    pages, trouble = [], []

    def open_file(path, **options):
        page = browser.new_page(offline=True, **options)
        page.on("request", lambda r: r.url == path.as_uri() or trouble.append(r.url[:60]))
        for event in ("pageerror", "console", "dialog"):
            page.on(event, lambda what: trouble.append(str(what)))
        page.goto(path.as_uri())
        pages.append(page)
        return page

    yield open_file
    for page in pages:
        page.close()
    assert [what for what in trouble if not what.startswith("data:")] == []


def column(page, section, number):
    return page.locator(f"#{section} td:nth-child({number})").all_text_contents()


def pairs(page):
    return list(zip(column(page, "links", 1), column(page, "links", 2), strict=True))


def neighbours(page):
    return [page.locator(f".{side} button").all_text_contents() for side in ("causes", "effects")]


def test_search_finds_a_series_and_names_stay_text(visit, report):
    page = visit(report)
    assert pairs(page) == RANKED and page.inner_text("h1") == SCRIPT
    page.fill("#search", "dollN")
    assert page.locator("#matches button").all_text_contents() == [NAMES["d"]]
    assert pairs(page) == [RANKED[2]]
    page.fill("#search", "(.*")
    assert pairs(page) == [] and "No series" in page.inner_text("#matches")
    page.fill("#search", "<img")
    page.click("#matches button")
    assert neighbours(page) == [[FORMULA], ["__proto__"]]
    page.fill("#search", "</script>")
    page.press("#search", "Enter")
    assert page.inner_text("#neighbours strong") == SCRIPT and neighbours(page) == [[], [FORMULA]]
    assert page.locator("script").count() == 1 and page.locator("img[onerror]").count() == 0


def test_a_click_shows_causes_and_effects(visit, report):
    page = visit(report)
    page.locator("#picture .node", has_text=FORMULA).click()
    assert neighbours(page) == [[SCRIPT, NAMES["d"]], [IMAGE]] and pairs(page) == RANKED[:3]
    assert page.locator("#picture .node.dim title").all_text_contents() == ["__proto__"]
    page.click(".effects button")
    assert pairs(page) == [RANKED[1], RANKED[3]]
    page.keyboard.press("Escape")
    assert pairs(page) == RANKED and not page.is_visible("#neighbours")


def test_the_slider_hides_weak_links(visit, report):
    page = visit(report)
    strengths = np.array(column(page, "links", 3), dtype=float)
    for place, left in [(45, 2), (100, 1), (0, 4)]:
        page.fill("#strength", str(place))
        assert pairs(page) == RANKED[:left]
        assert page.locator("#picture .arrow:visible").count() == left
        assert np.sum(strengths >= float(page.inner_text("#least")) - 5e-4) == left


def test_without_javascript_it_reads_and_prints(visit, report):
    page = visit(report, java_script_enabled=False)
    assert pairs(page) == RANKED and not page.is_visible("#controls")
    assert page.locator("#picture .arrow:visible").count() == 4
    page.emulate_media(media="print")
    assert all(page.is_visible(part) for part in ("#picture", "#links td", "#series td", "#solver"))
    assert page.pdf().startswith(b"%PDF")


def test_a_large_table_sorts_whole_and_undrawn_series_can_be_chosen(visit, tmp_path):
    result = large_result(150, links=600)
    write_report(result, tmp_path / "large.html")
    page, edges = visit(tmp_path / "large.html"), result.edges()
    for way in (-1, 1):
        page.get_by_role("button", name="Weight").click()
        weights = np.array(column(page, "links", 5), dtype=float)
        assert weights == pytest.approx(way * np.sort(way * edges["weight"])[:25], rel=1e-3)
    page.locator("#series th").first.click()
    assert column(page, "series", 1)[:12] == [f"x{j}" for j in range(12)]
    for _ in range(2):
        page.click("#links .pager button")
    assert len(pairs(page)) == 600
    drawn = page.locator("#picture .node title").all_text_contents()
    name = next(name for name in edges["effect"] if name not in drawn)
    page.fill("#search", name)
    page.press("#search", "Enter")
    assert set(neighbours(page)[0]) == set(edges["cause"][edges["effect"] == name])
