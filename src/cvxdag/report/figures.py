"""The report's pictures: charts as images, and the graph as the numbers of an SVG drawing."""

from base64 import b64encode
from collections.abc import Iterator
from contextlib import suppress
from io import BytesIO
from typing import Any

from matplotlib.figure import Figure

from cvxdag import plots
from cvxdag.core.arrays import Floats
from cvxdag.core.text import printable
from cvxdag.errors import InputError
from cvxdag.plots.canvas import Labels
from cvxdag.plots.decompositions import draw_shares
from cvxdag.plots.layouts.layered import layered
from cvxdag.plots.painting import explanation
from cvxdag.plots.picture import Picture
from cvxdag.plots.scene import Arrow, Node, Text
from cvxdag.results.draws import Bootstrap
from cvxdag.results.result import Result

_POINTS_PER_INCH = 72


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


def of_shares(result: Result) -> dict[str, object] | None:
    """Return the chart of the variance shares, if the fit has linear equations and any edge."""
    graph = result.graph
    if result._metadata.link != "identity" or not graph._by_lag().any():
        return None
    if graph.spectral_radius >= 2:
        return None
    doubts = [f" {text[0].upper()}{text[1:]}." for text in result._doubts_of_shares()]
    caption = "A shock is what a series' causes do not explain. It counts through every path."
    figure = draw_shares(result, 10 if result.lags else 1)
    return _image("What drives each series", figure, printable(caption + "".join(doubts)))


def of_recordings(result: Result, groups: Any) -> dict[str, object] | None:
    """Return the chart of each recording's weights, if they have their own."""
    if result.graph._recordings is None:
        return None
    caption = "All recordings have these edges, each with weights of its own."
    return _image("Weights by recording", plots.recordings(result, groups), caption)


def of_search(result: Result) -> Iterator[dict[str, object]]:
    """Yield the charts of how the graph was found."""
    if result.history:
        caption = "An iterate with cycles can score below every DAG, and so below the bound."
        yield _image("Convergence", plots.convergence(result), caption)
    if result.settings.get("penalty_path"):
        yield _image("Penalty path", plots.penalty_path(result), "A lower score is better.")


def drawing(result: Result, margins: Any) -> dict[str, Any]:
    """Lay out what `plots.graph` would draw, in points and with y running down."""
    picture = Picture.of(result, margins=margins)
    scene = layered(picture, Labels.boxed(picture.names, any_font=True))
    (low, high), margin = scene.bounds(), 0.1
    size = _POINTS_PER_INCH * (high - low + 2 * margin)
    left, top = _POINTS_PER_INCH * (low[0] - margin), -_POINTS_PER_INCH * (high[1] + margin)
    return {
        "view": f"{left:.1f} {top:.1f} {size[0]:.1f} {size[1]:.1f}",
        # The least and the greatest width in pixels to which the page may scale it.
        "widths": (round(0.95 * size[0]), round(1.65 * size[0])),
        "nodes": [_node(node, picture) for node in scene.nodes],
        "arrows": [_arrow(arrow, picture) for arrow in sorted(scene.arrows, key=lambda a: a.share)],
        "caption": explanation(scene, picture),
    }


def _points(points: Floats) -> str:
    return " ".join(
        f"{_POINTS_PER_INCH * x:.1f},{-_POINTS_PER_INCH * y:.1f}" for x, y in points.tolist()
    )


def _box(shape: Node | Text) -> dict[str, str]:
    (x, y), (wide, tall) = _POINTS_PER_INCH * shape.centre, _POINTS_PER_INCH * shape.half
    sides = {"x": x - wide, "y": -y - tall, "width": 2 * wide, "height": 2 * tall}
    return {key: f"{value:.1f}" for key, value in sides.items()}


def _lines(text: Text | None) -> list[tuple[dict[str, str], str]]:
    if text is None:
        return []
    (x, y), lines = _POINTS_PER_INCH * text.centre, text.words.split("\n")
    first = -y - text.font * (0.6 * len(lines) - 0.95)
    look = {"x": f"{x:.1f}", "font-size": f"{text.font:g}"}
    return [({**look, "y": f"{first + 1.2 * text.font * k:.1f}"}, s) for k, s in enumerate(lines)]


def _node(node: Node, picture: Picture) -> dict[str, Any]:
    return {
        "series": int(picture.numbers[node.series]),
        "box": _box(node),
        "name": _lines(node.name),
        "note": _lines(node.note),
    }


def _arrow(arrow: Arrow, picture: Picture) -> dict[str, Any]:
    link, (shaft, heads) = arrow.link, arrow.parts()
    return {
        "cause": int(picture.numbers[link.cause]),
        "effect": int(picture.numbers[link.effect]),
        "strength": f"{link.strength:.4g}",
        "colour": arrow.colour,
        "width": f"{arrow.width:.2f}",
        "dashed": arrow.dashed,
        "undecided": link.undecided,
        "shaft": _points(shaft),
        "heads": [(_points(corners), hollow) for corners, hollow in heads],
        "frame": arrow.caption and _box(arrow.caption),
        "caption": _lines(arrow.caption),
    }
