"""Reading a report: as plain HTML, and in a browser."""

import os
import shutil
from contextlib import contextmanager
from html.parser import HTMLParser
from pathlib import Path

_BROWSERS = ["chromium", "chromium-browser", "google-chrome"]
# Without these, the browser itself looks for updates on the network.
_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


class Page(HTMLParser):
    """What a reader with no JavaScript gets. `tables` maps each section to its rows of cells."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links, self.tables = [], [], [], {}
        self._rows, self._in_cell = [], False
        self.feed(Path(path).read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self.texts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        if tag == "section":
            self._rows = self.tables[dict(attributes)["id"]] = []
        elif tag == "tr":
            self._rows.append([])
        elif tag in ("td", "th"):
            self._rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell = False

    def handle_data(self, text):
        if self.lasttag not in ("script", "style"):
            self.texts.append(text)
        if self._in_cell:
            self._rows[-1][-1] += text

    def records(self, section):
        header, *rows = self.tables[section]
        return [dict(zip(header, row, strict=True)) for row in rows if row != header]


def find_browser():
    return os.environ.get("CVXDAG_BROWSER") or next(
        filter(None, map(shutil.which, _BROWSERS)), None
    )


@contextmanager
def launched(executable):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=executable, args=_QUIET)
        try:
            yield browser
        finally:
            browser.close()
