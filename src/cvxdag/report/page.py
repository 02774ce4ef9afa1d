"""Filling the report's template, and writing it."""

from base64 import b64encode
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import version
from importlib.resources import files
from io import BytesIO
from pathlib import Path

from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from cvxdag import plots
from cvxdag.core.atomic import PathLike, write_text
from cvxdag.results.result import Result
from cvxdag.results.summary import Summary

FOLDER_FILES = ("result.cvxdag", "edges.csv", "report.html")
_MOST_EDGES = 2000
# Figures are drawn finer than they are shown, for dense screens.
_DRAWN_DPI, _SHOWN_DPI = 150, 96
_STEPS = 10


@dataclass(frozen=True)
class _Illustration:
    title: str
    caption: str
    png: str
    width: int
    height: int

    @classmethod
    def of(cls, title: str, figure: Figure, caption: str) -> "_Illustration":
        buffer = BytesIO()
        figure.savefig(buffer, format="png", dpi=_DRAWN_DPI)
        width, height = (round(_SHOWN_DPI * side) for side in figure.get_size_inches())
        return cls(title, caption, b64encode(buffer.getvalue()).decode(), width, height)


def _illustrations(result: Result) -> Iterator[_Illustration]:
    graph, make = result.graph, _Illustration.of
    yield make("Graph", plots.graph(result), "Arrows point from cause to effect.")
    if graph.W.any() or graph.A.any():
        yield make("Weights", plots.heatmaps(result), "Rows are causes, and columns effects.")
    # Far beyond 1, the responses say nothing but that they explode, and may overflow.
    if graph.A.any() and graph.spectral_radius < 2:
        figure = plots.impulse_responses(result, _STEPS, shock="std")
        caption = f"The spectral radius is {graph.spectral_radius:.3g}. Below 1, shocks die away."
        yield make("Impulse responses", figure, caption)
    if result.history:
        caption = "An iterate with cycles can score below every DAG, and so below the bound."
        yield make("Convergence", plots.convergence(result), caption)
    if result.settings.get("penalty_path"):
        caption = "A lower score is better."
        yield make("Penalty path", plots.penalty_path(result), caption)


def write_report(result: Result, path: PathLike) -> None:
    """Write one HTML file with the summary, the figures and the edges.

    It has no script and loads nothing. An existing file is replaced atomically.

    Parameters
    ----------
    result : Result
    path : str or path
        The file.
    """
    template = files("cvxdag.report").joinpath("template.html").read_text(encoding="utf-8")
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    page = environment.from_string(template).render(
        summary=Summary.of(result, _MOST_EDGES),
        pictures=list(_illustrations(result)),
        version=version("cvxdag"),
    )
    write_text(path, page + "\n")


def write_folder(result: Result, directory: PathLike) -> None:
    """Write result.cvxdag, edges.csv and report.html into a folder, which is made if need be.

    Each file is replaced atomically, and other files in the folder are left alone.

    Parameters
    ----------
    result : Result
    directory : str or path
    """
    folder = Path(directory).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    saved, edges, report = (folder / name for name in FOLDER_FILES)
    # The other two can be made again from this one, so it goes first.
    result.save(saved)
    result.export(edges)
    write_report(result, report)
