"""The examples in the README and the manual run and print what is shown, and links lead somewhere.

The examples of a page run in order, in one folder and one namespace. They are its ``python``
blocks, and its ``console`` blocks of ``cvxdag`` commands. A ``text`` block straight after one is
its standard output. Python code must show all that it prints, while a command need not.
"""

import re
import shlex
from pathlib import Path

import pytest

import cvxdag as cd
from cvxdag.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.S | re.M)
SECONDS = re.compile(r"\d[\d.]* s\b")
DECIMAL = re.compile(r"(-?\d+\.\d+(?:e[-+]?\d+)?)")


def examples(text):
    """Return the language, the code and the shown output (or None) of each example."""
    return [
        block.groups()
        for block in BLOCK.finditer(text)
        if block[1] == "python" or (block[1] == "console" and block[2].startswith("cvxdag "))
    ]


def python_blocks(page):
    found = examples(page.read_text(encoding="utf-8"))
    return [code for language, code, _ in found if language == "python"]


def agree(shown, printed):
    """Compare two outputs, but for spacing, seconds, and 1 in the last digit of a decimal."""
    ours, theirs = (
        DECIMAL.split(" ".join(SECONDS.sub("some s", text).split())) for text in (shown, printed)
    )
    return ours[::2] == theirs[::2] and all(
        abs(float(a) - float(b)) < 1.5 * min(last_place(a), last_place(b))
        for a, b in zip(ours[1::2], theirs[1::2], strict=True)
    )


def last_place(number):
    digits, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))


def wrong_outputs(text, capsys):
    """Run the examples of a page, and describe each one whose output is not what is shown."""
    names, wrong = {"__name__": "__main__"}, []
    for language, code, shown in examples(text):
        if language == "python":
            exec(code, names)
            shown = shown or ""
        else:
            for command in code.replace("\\\n", " ").splitlines():
                assert main(shlex.split(command)[1:]) == 0, command
        printed = capsys.readouterr().out
        if shown is not None and not agree(shown, printed):
            wrong.append(f"{code}\nprints\n\n{printed}\nbut the page shows\n\n{shown}")
    return wrong


@pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if examples(page.read_text(encoding="utf-8"))],
    ids=lambda page: page.name,
)
def test_the_examples_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys, own_backends):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")  # pandas fits its tables to the terminal
    if wrong := wrong_outputs(page.read_text(encoding="utf-8"), capsys):
        pytest.fail("\n".join(wrong), pytrace=False)


@pytest.mark.parametrize(
    ("shown", "accepted"),
    [
        ("optimal 12 0.250 in 0.3 s", True),
        ("optimal   12  0.251 in 17 s", True),
        ("optimal 12 0.252 in 0.3 s", False),
        ("optimal 12 0.3 in 0.3 s", False),
        ("optimal 12 -0.250 in 0.3 s", False),
        ("optimal 13 0.250 in 0.3 s", False),
        ("feasible 12 0.250 in 0.3 s", False),
        ("optimal 12 0.250", False),
        (None, False),
    ],
)
def test_only_seconds_and_last_digits_may_differ(shown, accepted, capsys):
    page = "```python\nprint('optimal 12 0.250 in 0.3 s')\n```\n"
    page += f"\n```text\n{shown}\n```\n" if shown else ""
    assert (not wrong_outputs(page, capsys)) == accepted


def test_a_wrong_output_of_a_command_is_noticed(capsys):
    page = "```console\ncvxdag --version\n```\n\n```text\ncvxdag {}\n```\n"
    assert not wrong_outputs(page.format(cd.__version__), capsys)
    assert wrong_outputs(page.format("none"), capsys)


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_links_lead_to_files_and_headings():
    broken = []
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            # Of two equal headings, a link would always reach the first.
            if not target.exists() or (anchor and anchors(target).count(anchor) != 1):
                broken.append(f"{page.name}: {link}")
    assert broken == []


def test_the_readme_lists_every_page():
    table = prose(PAGES[0]).partition("## Manual")[2]
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in table] == []
