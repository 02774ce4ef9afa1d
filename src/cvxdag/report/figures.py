"""The report's charts, as images."""

from base64 import b64encode
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from io import BytesIO

from matplotlib.figure import Figure

from cvxdag import plots
from cvxdag.errors import InputError
from cvxdag.results.draws import Bootstrap
from cvxdag.results.result import Result


@dataclass(frozen=True)
class Image:
    """A PNG file in base 64, and its size on the page in pixels."""

    title: str
    caption: str
    png: str
    width: int
    height: int

    @classmethod
    def of(cls, title: str, figure: Figure, caption: str) -> "Image":
        """Draw a figure."""
        buffer = BytesIO()
        # The figure is drawn at 150 dpi and shown at 96, so that it is sharp on dense screens.
        figure.savefig(buffer, format="png", dpi=150)
        width, height = (round(96 * side) for side in figure.get_size_inches())
        return cls(title, caption, b64encode(buffer.getvalue()).decode(), width, height)


def of_effects(result: Result, sample: Bootstrap | None) -> Iterator[Image]:
    """Yield the charts of what the graph says."""
    graph, linear = result.graph, result._metadata.link == "identity"
    # With a spectral radius far above 1, the responses only explode, and may overflow.
    if linear and graph.A.any() and graph.spectral_radius < 2:
        figure = plots.impulse_responses(sample or result, shock="std")
        caption = f"The spectral radius is {graph.spectral_radius:.3g}. Below 1, shocks die away."
        yield Image.of("Impulse responses", figure, caption)
        if sample is not None:
            # Data that end in a missing cell have no forecast.
            with suppress(InputError):
                caption = "In the units of the data as it was given."
                yield Image.of("Forecasts", plots.forecast(sample), caption)
    if graph.W.any() or graph.A.any():
        caption = "Rows are causes, and columns effects."
        yield Image.of("Every edge", plots.heatmaps(result), caption)


def of_search(result: Result) -> Iterator[Image]:
    """Yield the charts of how the graph was found."""
    if result.history:
        caption = "An iterate with cycles can score below every DAG, and so below the bound."
        yield Image.of("Convergence", plots.convergence(result), caption)
    if result.settings.get("penalty_path"):
        yield Image.of("Penalty path", plots.penalty_path(result), "A lower score is better.")
