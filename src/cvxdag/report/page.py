"""Filling the report's template, and writing it."""

from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, StrictUndefined

from cvxdag.atomic import PathLike, write_text
from cvxdag.result import Result
from cvxdag.summary import Summary

_MOST_EDGES = 2000


def write_report(result: Result, path: PathLike) -> None:
    """Write one HTML file with the summary, the figures and the edges.

    It has no script and loads nothing. An existing file is replaced atomically.
    """
    template = files("cvxdag.report").joinpath("template.html").read_text(encoding="utf-8")
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    page = environment.from_string(template).render(
        summary=Summary.of(result, _MOST_EDGES),
        status=result.status,
        pictures=[],
        version=version("cvxdag"),
    )
    write_text(path, page + "\n")


def write_folder(result: Result, directory: PathLike) -> None:
    """Write result.cvxdag, edges.csv and report.html into a folder, which is made if need be.

    Each file is replaced atomically, and other files in the folder are left alone.
    """
    folder = Path(directory).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    # The other two can be made again from this one, so it goes first.
    result.save(folder / "result.cvxdag")
    result.export(folder / "edges.csv")
    write_report(result, folder / "report.html")
