"""The report's charts, as images."""

from base64 import b64encode
from collections.abc import Iterator
from contextlib import suppress
from io import BytesIO

from matplotlib.figure import Figure

from cvxdag import plots
from cvxdag.errors import InputError
from cvxdag.results.draws import Bootstrap
from cvxdag.results.result import Result


def _image(title: str, figure: Figure, caption: str) -> dict[str, object]:
    """Draw a figure as a PNG file in base 64, with its size on the page in pixels."""
    buffer = BytesIO()
    # The figure is drawn at 150 dpi and shown at 96, so that it is sharp on dense screens.
    figure.savefig(buffer, format="png", dpi=150)
    width, height = (round(96 * side) for side in figure.get_size_inches())
    png = b64encode(buffer.getvalue()).decode()
    return {"title": title, "caption": caption, "png": png, "width": width, "height": height}


def of_effects(result: Result, sample: Bootstrap | None) -> Iterator[dict[str, object]]:
    """Yield the charts of what the graph says."""
    graph, linear = result.graph, result._metadata.link == "identity"
    # With a spectral radius far above 1, the responses only explode, and may overflow.
    if linear and graph.A.any() and graph.spectral_radius < 2:
        figure = plots.impulse_responses(sample or result, shock="std")
        caption = f"The spectral radius is {graph.spectral_radius:.3g}. Below 1, shocks die away."
        yield _image("Impulse responses", figure, caption)
        if sample is not None:
            # Data that end in a missing cell have no forecast.
            with suppress(InputError):
                caption = "In the units of the data as it was given."
                yield _image("Forecasts", plots.forecast(sample), caption)
    if graph.W.any() or graph.A.any():
        caption = "Rows are causes, and columns effects."
        yield _image("Every edge", plots.heatmaps(result), caption)


def of_search(result: Result) -> Iterator[dict[str, object]]:
    """Yield the charts of how the graph was found."""
    if result.history:
        caption = "An iterate with cycles can score below every DAG, and so below the bound."
        yield _image("Convergence", plots.convergence(result), caption)
    if result.settings.get("penalty_path"):
        yield _image("Penalty path", plots.penalty_path(result), "A lower score is better.")
