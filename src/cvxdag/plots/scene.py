"""A laid-out graph, for matplotlib or the report to paint. Lengths are in inches, and y is up."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby

import numpy as np
from matplotlib.colors import to_hex, to_rgb
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from cvxdag.core.arrays import Floats
from cvxdag.plots.canvas import BLUE, RED, drawable
from cvxdag.plots.picture import Link, Picture

NAME_FONT, SMALL_FONT = 9.0, 7.5


@dataclass(frozen=True)
class Text:
    """Lines of text around a centre (2,), in a rectangle of that half size (2,)."""

    words: str
    centre: Floats
    half: Floats
    font: float = SMALL_FONT


@dataclass(frozen=True)
class Node:
    """A box or a dot for the series at a position of `Picture.names`, and the texts on or by it."""

    series: int
    centre: Floats
    half: Floats
    name: Text | None = None
    note: Text | None = None
    leader: Floats | None = None


@dataclass(frozen=True)
class Arrow:
    """A link drawn along a curve (m, 2) from cause to effect. `share` is its relative strength."""

    link: Link
    curve: Floats
    share: float
    caption: Text | None = None
    faint: bool = False

    @property
    def colour(self) -> str:
        """Blue for a positive link and orange for a negative one, paler if the link is weak."""
        full = np.array(to_rgb(RED if self.link.negative else BLUE))
        red, green, blue = 1 - (1 - full) * min(0.45 + 0.75 * np.sqrt(self.share), 1)
        return to_hex((red, green, blue))

    @property
    def width(self) -> float:
        """The line width in points. The exponent makes differences among weak links visible."""
        return 0.6 + 2.6 * self.share**0.65

    @property
    def dashed(self) -> bool:
        """Whether the link is lagged only."""
        return 0 not in self.link.lags

    def parts(self) -> tuple[Floats, list[tuple[Floats, bool]]]:
        """Return the shaft, and each head's corners (3, 2), tip first, and if it is hollow."""
        length = 0.075 + 0.019 * self.width
        head, shaft = _arrowhead(self.curve, length)
        if not self.link.undecided:
            return shaft, [(head, False)]
        tail, shaft = _arrowhead(shaft[::-1], length)
        # The forward head is solid if the link has a lagged edge, whose direction is certain.
        return shaft[::-1], [(head, self.link.lags == (0,)), (tail, True)]


@dataclass(frozen=True)
class Scene:
    """Everything to paint. `remark` says how to read it."""

    nodes: list[Node]
    arrows: list[Arrow]
    remark: str
    headings: list[Text] = field(default_factory=list)

    def texts(self) -> list[Text]:
        """List the names, notes, captions and headings."""
        found = [text for node in self.nodes for text in (node.name, node.note)]
        found += [arrow.caption for arrow in self.arrows]
        return [text for text in found if text] + self.headings

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the lower left and the upper right corner."""
        boxes: list[Node | Text] = [*self.nodes, *self.texts()]
        corners = [box.centre + side * box.half for box in boxes for side in (-1, 1)]
        points = np.vstack([*corners, *(arrow.curve for arrow in self.arrows)])
        return points.min(axis=0), points.max(axis=0)


def _arrowhead(curve: Floats, length: float) -> tuple[Floats, Floats]:
    tip = curve[-1]
    far = np.flatnonzero(np.linalg.norm(curve - tip, axis=1) >= length)
    last = far[-1] if len(far) else 0
    back = (curve[last] - tip) * length / max(np.linalg.norm(curve[last] - tip), 1e-9)
    across = 0.36 * back[::-1] * [-1, 1]
    corners = np.array([tip, tip + back + across, tip + back - across])
    return corners, np.vstack([curve[: last + 1], tip + back])


def relative_strengths(links: Sequence[Link]) -> list[float]:
    """Return each link's strength as a share of the largest."""
    top = max((link.strength for link in links), default=0.0) or 1.0
    return [link.strength / top for link in links]


def format_lags(lags: Sequence[int]) -> str:
    """Write lags briefly, as in ``0–3, 12``."""
    runs = [[lag for _, lag in run] for _, run in groupby(enumerate(lags), lambda p: p[1] - p[0])]
    return ", ".join(f"{r[0]}–{r[-1]}" if len(r) > 2 else ", ".join(map(str, r)) for r in runs)


def caption_of(link: Link, families: Sequence[str]) -> Text | None:
    """Return a link's lags, unless it is instantaneous only, and its margin, at the origin."""
    words = "\n".join(filter(None, [format_lags(link.lags) * (link.lags != (0,)), link.margin]))
    half = half_size(words, SMALL_FONT, families) + np.array([0.035, 0.012])
    return Text(words, np.zeros(2), half) if words else None


def note_of(picture: Picture, node: int) -> str:
    """Return the mark for a series' own lags, or nothing if they are `Picture.usual_lags`."""
    lags = picture.own_lags[node]
    return "" if lags == picture.usual_lags else f"↺ {format_lags(lags) or 'none'}"


def half_size(words: str, font: float, families: Sequence[str]) -> Floats:
    """Measure half the width and height (2,) of some lines of text."""
    lines = words.split("\n") if words else []
    wide = max((_line_width(line, tuple(families)) for line in lines), default=0.0)
    # Hinting makes small text on a screen a little wider than its outlines.
    return np.array([1.05 * wide, 1.2 * len(lines)]) * font / 144


@lru_cache(4096)
def _line_width(line: str, families: tuple[str, ...]) -> float:
    # A character that only the reader's browser can draw is taken to be a wide one.
    line = "".join(char if drawable(char) else "W" for char in line)
    font = FontProperties(family=list(families), size=1)
    return float(text_to_path.get_text_width_height_descent(line, font, False)[0])
