"""Reading a picture back from what matplotlib draws."""

from itertools import combinations

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.patches import FancyBboxPatch, Polygon
from matplotlib.text import Text


def words(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


def heads(ax):
    return [patch for patch in ax.patches if isinstance(patch, Polygon)]


def shafts(ax):
    return [line for line in ax.lines if line.get_gid() != "leader"]


def boxes(ax, names):
    """Return the box around each name that is drawn."""
    found = [patch.get_bbox() for patch in ax.patches if isinstance(patch, FancyBboxPatch)]
    return {
        text.get_text(): next(box for box in found if box.contains(*text.get_position()))
        for text in ax.texts
        if text.get_text() in names
    }


def drawn_links(ax, names):
    """Map (cause, effect) to its line: from the box that it leaves to that at its head."""
    places = boxes(ax, names)

    def touched(point):
        (name,) = [name for name, box in places.items() if box.padded(0.03).contains(*point)]
        return name

    links = [
        ((touched(line.get_xydata()[0]), touched(head.get_xy()[0])), line)
        for line, head in zip(shafts(ax), heads(ax), strict=True)
    ]
    assert len(dict(links)) == len(links)
    return dict(links)


def hidden_labels(figure):
    """List the texts that overlap each other or the key, or leave the figure."""
    FigureCanvasAgg(figure).draw()
    ax = figure.axes[0]
    texts = [*ax.texts, *(ax.get_legend().get_texts() if ax.get_legend() else ())]
    extents = [(text.get_text(), text.get_window_extent().padded(-0.5)) for text in texts]
    outside = [a for a, box in extents if figure.bbox.count_contains(box.corners()) < 4]
    return outside + [(a, b) for (a, u), (b, v) in combinations(extents, 2) if u.overlaps(v)]


def crossing_count(lines):
    def side(a, b, c):
        u, v = b - a, c - a
        return u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0]

    count = 0
    for one, other in combinations([line.get_xydata() for line in lines], 2):
        a, b, c, d = one[:-1, None], one[1:, None], other[:-1], other[1:]
        count += np.any((side(a, b, c) * side(a, b, d) < 0) & (side(c, d, a) * side(c, d, b) < 0))
    return count
