"""A laid-out graph, for matplotlib or the report to paint. Lengths are in inches, and y is up."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from matplotlib.colors import to_hex, to_rgb
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from numpy.typing import ArrayLike

from cvxdag.core.arrays import Floats
from cvxdag.plots.canvas import BLUE, RED, drawable
from cvxdag.plots.picture import Link, format_lags

NAME_FONT, SMALL_FONT = 9.0, 7.5


@dataclass(frozen=True)
class Text:
    """Lines of text around a centre (2,), in a rectangle of that half size (2,)."""

    words: str
    centre: Floats
    half: Floats
    font: float = SMALL_FONT

    @classmethod
    def measured(cls, words: str, font: float, families: Sequence[str]) -> "Text":
        """Return some lines of text around the origin."""
        lines = words.split("\n") if words else []
        wide = max((_line_width(line, tuple(families)) for line in lines), default=0.0)
        # Hinting makes small text on a screen a little wider than its outlines.
        return cls(words, np.zeros(2), np.array([1.05 * wide, 1.2 * len(lines)]) * font / 144, font)

    def moved(self, shift: ArrayLike) -> "Text":
        """Return the same text, shifted by (x, y)."""
        return replace(self, centre=self.centre + np.asarray(shift))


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


def unplaced_arrows(links: Sequence[Link], families: Sequence[str]) -> list[Arrow]:
    """Return an arrow for each link, with no curve yet, and with its caption at the origin."""
    top = max((link.strength for link in links), default=0.0) or 1.0
    return [
        Arrow(link, np.empty((0, 2)), link.strength / top, _caption(link, families))
        for link in links
    ]


def _caption(link: Link, families: Sequence[str]) -> Text | None:
    """Return a link's lags, unless it is instantaneous only, and its margin."""
    words = "\n".join(filter(None, [format_lags(link.lags) * (link.lags != (0,)), link.margin]))
    half = Text.measured(words, SMALL_FONT, families).half + np.array([0.035, 0.012])
    return Text(words, np.zeros(2), half) if words else None


@lru_cache(4096)
def _line_width(line: str, families: tuple[str, ...]) -> float:
    # A character that only the reader's browser can draw is taken to be a wide one.
    line = "".join(char if drawable(char) else "W" for char in line)
    font = FontProperties(family=list(families), size=1)
    return float(text_to_path.get_text_width_height_descent(line, font, False)[0])
