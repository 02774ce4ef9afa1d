"""What all the plots share: the figure, the colours, and names drawn as plain text."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from functools import cache
from io import BytesIO
from typing import Any

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cvxdag.core.text import printable

# These colours stay distinct under the common kinds of colour blindness.
BLUE, RED, GREEN, PURPLE, GREY = "#1f6fb2", "#d55e00", "#009e73", "#b04a9c", "#6b7785"
INK, FAINT = "#1d2733", "#c9d1d9"


class _NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(width: float, height: float, *, automatic: bool = True) -> Figure:
    """Return an empty figure of a size in inches. `automatic` turns on the constrained layout."""
    figure = _NotebookFigure((width, height))
    figure.set_layout_engine("constrained" if automatic else "none")
    return figure


def style_axes(ax: Axes) -> None:
    """Hide the top and right borders, and make the tick labels small."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=8)


def add_footnote(figure: Figure, sentences: Iterable[str]) -> None:
    """Write the sentences that are not empty under the whole figure."""
    if text := " ".join(filter(None, sentences)):
        figure.supxlabel(wrapped(text, figure.get_figwidth()), fontsize=8.5, color=INK)


def wrapped(text: str, inches: float) -> str:
    """Break a remark into lines that fit a width."""
    return textwrap.fill(text, max(30, int(14 * inches)))


class Labels:
    """Names as they are drawn, cut to about `longest` characters.

    Attributes
    ----------
    texts : list of str
        A character that no installed font has is spelled by its code, not drawn as an empty box,
        unless `any_font` says that another program will draw them.
    families : list of str
        The fonts that the names need.
    style : dict
        Text properties that turn mathtext off and use those fonts.
    """

    def __init__(self, names: Iterable[str], longest: int = 24, any_font: bool = False) -> None:
        whole = [printable(name) for name in names]
        short = [_shortened(name, longest) for name in whole]
        # Names that differ only in their middle stay whole.
        texts = [s if short.count(s) == 1 else name for s, name in zip(short, whole, strict=True)]
        usual = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
        rare = {char for char in "".join(texts) if not usual.get_char_index(ord(char))}
        families = {char: _family_with(char) for char in sorted(rare)}
        codes = {ord(char): ascii(char)[1:-1] for char in rare if families[char] is None}
        self.texts = texts if any_font else [text.translate(codes) for text in texts]
        fallbacks = dict.fromkeys(filter(None, families.values()))
        # matplotlib's own font comes last, for the symbols of the pictures.
        self.families = [*mpl.rcParams["font.family"], *fallbacks, "DejaVu Sans"]
        self.style: dict[str, Any] = {
            "fontfamily": self.families,
            "parse_math": False,
            "usetex": False,
        }

    @classmethod
    def boxed(cls, names: Sequence[str], any_font: bool = False) -> "Labels":
        """Return names for boxes. Long ones take two lines, and sooner if there are many."""
        labels = cls(names, longest=44, any_font=any_font)
        line = 18 if len(names) < 20 else 11
        labels.texts = [text if len(text) <= line else _on_two_lines(text) for text in labels.texts]
        return labels


def drawable(char: str) -> bool:
    """Tell whether some installed font has a character."""
    return char.isascii() or _family_with(char) is not None


def _shortened(name: str, longest: int) -> str:
    end = longest // 3
    return name if len(name) <= longest else f"{name[: longest - end - 1]}…{name[-end:]}"


def _on_two_lines(text: str) -> str:
    """Break a long name in two, between words or parts if it can."""
    middle = len(text) // 2
    joints = [m.end() for m in re.finditer(r"[\s_/.:-]+|[a-z](?=[A-Z])", text)]
    joints = [joint for joint in joints if abs(joint - middle) <= len(text) / 3]
    if not joints and len(text) <= 27:
        return text
    cut = min(joints, key=lambda joint: abs(joint - middle), default=middle)
    return f"{text[:cut].rstrip()}\n{text[cut:]}"


@cache
def _family_with(char: str) -> str | None:
    """Name an installed font that has a character."""
    fonts = [font for font in font_manager.fontManager.ttflist if font.style == "normal"]
    for font in sorted(fonts, key=lambda one: (one.weight not in (400, "normal"), one.name)):
        # These fonts map every character to a box, or draw in colour, which matplotlib cannot.
        if any(word in font.name.replace(" ", "") for word in ("LastResort", "Color")):
            continue
        try:
            if font_manager.get_font(font.fname).get_char_index(ord(char)):
                return font.name
        except (OSError, RuntimeError):
            continue
    return None
