"""Draw the README's graph and the pictures of docs/results.md.

    python -m tests.benchmarks.figures

The picture of the report needs Chromium.
"""

import contextlib
import tempfile
from pathlib import Path

from statsmodels.datasets import macrodata

import cvxdag as cd
from tests.report.support import find_browser, launched
from tests.test_docs import ROOT, python_blocks

FIGURES = ROOT / "docs" / "figures"
LEVELS = {
    "realgdp": "GDP",
    "realcons": "consumption",
    "realinv": "investment",
    "realgovt": "government",
    "realdpi": "income",
    "cpi": "prices",
    "m1": "money",
}
SERIES = LEVELS | {"tbilrate": "interest rate", "unemp": "unemployment"}


def economy():
    data = macrodata.load_pandas().data[list(SERIES)].rename(columns=SERIES)
    changes = cd.read(data, log=list(LEVELS.values()), difference=True)
    return cd.learn(changes, lags="auto", score="unit-free", signed=True)


def main():
    result = economy()
    print(repr(result))
    cd.plots.graph(result).savefig(FIGURES / "economy.png", dpi=130)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        names = {}
        exec(python_blocks(ROOT / "docs" / "results.md")[0], names)
        cd.plots.graph(names["result"]).savefig(FIGURES / "graph.png", dpi=110)
        cd.plots.unrolled(names["result"]).savefig(FIGURES / "unrolled.png", dpi=110)
        cd.report.write_report(result, "report.html", title="The US economy")
        with launched(find_browser()) as browser:
            page = browser.new_page(viewport={"width": 1000, "height": 1130})
            page.goto(Path("report.html").resolve().as_uri())
            page.locator("#picture .node", has_text="consumption").click()
            page.screenshot(path=FIGURES / "report.png")


if __name__ == "__main__":
    main()
