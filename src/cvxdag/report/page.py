"""Filling the report's template, and writing it.

Users' text reaches the page only through the template, which escapes it. The script is the same in
every report, reads what it needs from the page, and is the only one that the browser will run.
"""

from base64 import b64encode
from hashlib import sha256
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined

from cvxdag.core.atomic import PathLike, write_text
from cvxdag.core.text import counted, printable
from cvxdag.diagnostics.goodness_of_fit import SeriesChecks
from cvxdag.report import account, figures, sources, tables
from cvxdag.results.draws import Bootstrap
from cvxdag.results.result import Result
from cvxdag.results.summary import Summary, comparison_table, status

FOLDER_FILES = ("result.cvxdag", "edges.csv", "report.html")
_MARGIN_COLUMNS = {"cause", "effect", "lag", "margin", "at_least"}


def write_report(
    result: Result,
    path: PathLike,
    *,
    title: str | None = None,
    bootstrap: Bootstrap | None = None,
    margins: Any = None,
    groups: Any = None,
) -> None:
    """Write one HTML file: the graph, its links, what was assumed and what is in doubt.

    It loads nothing, and reads and prints without JavaScript. An existing file is replaced
    atomically.

    Parameters
    ----------
    result : Result
    path : str or path
        The file.
    title : str, optional
        What the data are. By default, the names of their files.
    bootstrap : Bootstrap, optional
        Of this result. It adds frequencies and intervals to the links, and bands to the charts.
    margins : DataFrame, optional
        From `Problem.margins`, for the picture and the links.
    groups : optional
        As for `Result.compare`, for the section on the recordings of a fit by recording.
    """
    _check_arguments(result, bootstrap, margins)
    links, edges = result.links(), tables.merged_edges(result, bootstrap, margins)
    checks, script = _residual_checks(result), _resource("script.js")
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    page = environment.from_string(_resource("template.html")).render(
        title=printable(title or account.title(result) or "Causes and effects"),
        source=account.source(result),
        found=counted(int(np.count_nonzero(links["lags"].map(len))), "link"),
        status=status(result),
        summary=Summary.of(result, 0),
        names=[printable(name) for name in result.names],
        drawing=figures.drawing(result, margins),
        links=tables.link_table(result, links, edges, bootstrap),
        series=tables.series_table(result, checks),
        assumptions=list(account.assumptions(result)),
        call=printable(str(result.settings.get("call", ""))),
        doubts=[text for text in account.doubts(result, edges, bootstrap, checks) if text],
        bootstrap=bootstrap,
        effects=list(figures.of_effects(result, bootstrap)),
        recordings=figures.of_recordings(result, groups),
        comparison=None if groups is None else comparison_table(result, groups),
        shares=figures.of_shares(result),
        moments=sources.unusual_moments(result),
        search=list(figures.of_search(result)),
        style=_resource("style.css"),
        script=script,
        digest=b64encode(sha256(script.encode()).digest()).decode(),
        version=version("cvxdag"),
    )
    write_text(path, page + "\n")


def _residual_checks(result: Result) -> SeriesChecks | None:
    """Check the residuals, if the result has rows, and one set of linear equations for them."""
    problem = result.problem
    if result.graph._recordings:
        return None
    if problem is None or not problem.design.has_rows or result._metadata.link != "identity":
        return None
    return SeriesChecks.of(problem.design, result.graph)


def _resource(name: str) -> str:
    return files("cvxdag.report").joinpath(name).read_text(encoding="utf-8")


def _check_arguments(result: Result, bootstrap: object, margins: Any) -> None:
    """Refuse arguments of the wrong type, and a bootstrap or margins of another fit."""
    if not isinstance(result, Result):
        raise TypeError(f"a report needs a Result, not a {type(result).__name__}")
    if bootstrap is not None:
        if not isinstance(bootstrap, Bootstrap):
            raise TypeError("bootstrap must come from cvxdag.bootstrap(result)")
        if not bootstrap.graph.edges().equals(result.edges()):
            raise ValueError("the bootstrap is of another fit: pass cvxdag.bootstrap(result)")
    if margins is not None:
        if not set(getattr(margins, "columns", ())) >= _MARGIN_COLUMNS:
            raise TypeError("margins must be the table from result.problem.margins(result)")
        given, own = (
            sorted(zip(table["cause"], table["effect"], table["lag"], strict=True))
            for table in (margins, result.edges())
        )
        if given != own:
            raise ValueError("the margins are of other edges: pass result.problem.margins(result)")


def write_folder(result: Result, directory: PathLike, **options: Any) -> None:
    """Write result.cvxdag, edges.csv and report.html into a folder, which is made if need be.

    Each file is replaced atomically, and other files in the folder are left alone.

    Parameters
    ----------
    result : Result
    directory : str or path
    **options
        The `title`, `bootstrap`, `margins` and `groups` of `write_report`.
    """
    folder = Path(directory).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    saved, edges, report = (folder / name for name in FOLDER_FILES)
    # The result is saved first, because the other two files can be made again from it.
    result.save(saved)
    result.export(edges)
    write_report(result, report, **options)
