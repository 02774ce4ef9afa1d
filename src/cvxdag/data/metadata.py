"""What a result remembers of its data."""

from dataclasses import dataclass, field, fields

from cvxdag.core.arrays import Floats
from cvxdag.data import Design
from cvxdag.data.restore import Restore
from cvxdag.data.source import Source


@dataclass(frozen=True, eq=False, kw_only=True)
class Metadata:
    """The attributes of a `Design` that a result keeps and saves. `Design` describes them."""

    names: tuple[str, ...]
    T: int
    intercept: bool
    standardize: bool
    mean: Floats
    scale: Floats
    tail: Floats
    dropped: int
    notes: tuple[str, ...]
    restore: Restore
    # The score's link function: "identity", "logit", "log" or "unknown".
    link: str = "identity"
    source: Source = field(default_factory=Source)
    min_strength: float = 0.0
    carry: tuple[Floats, Floats] | None = None

    @classmethod
    def of(cls, design: Design) -> "Metadata":
        """Copy the attributes from a design."""
        shared = {f.name: getattr(design, f.name) for f in fields(cls) if hasattr(design, f.name)}
        return cls(**shared, restore=design.dataset.restore, source=design.dataset.source)
