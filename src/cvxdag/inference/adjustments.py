"""The options that `learn` and `Problem` share for data that break the usual assumptions."""

import numbers
from copy import copy
from dataclasses import dataclass

from cvxdag.backends.run import Run
from cvxdag.core.blas import threads_for
from cvxdag.core.checks import checked_count
from cvxdag.core.findings import Finding
from cvxdag.core.text import counted
from cvxdag.data import Design
from cvxdag.inference.hidden import Statement, fit_factors, most_factors


@dataclass(frozen=True)
class Adjustments:
    """See `learn` for the fields. They travel with the design, so every refit follows them."""

    hidden: int = 0
    hidden_in: str = "noise"
    errors: str = "classical"
    min_strength: float = 0.0

    def __post_init__(self) -> None:
        checked_count("hidden", self.hidden, 0)
        if self.hidden_in not in ("noise", "observations"):
            raise ValueError(f"hidden_in must be 'noise' or 'observations', not {self.hidden_in!r}")
        if self.hidden_in != "noise" and not self.hidden:
            raise ValueError("hidden_in needs the number of hidden causes too, such as hidden=1")
        if self.errors not in ("classical", "robust"):
            raise ValueError(f"errors must be 'classical' or 'robust', not {self.errors!r}")
        if not (isinstance(self.min_strength, numbers.Real) and 0 <= self.min_strength < 1):
            raise ValueError(
                f"min_strength is a partial R², from 0 to below 1, not {self.min_strength!r}"
            )

    def check(self, N: int) -> None:
        """Refuse more hidden causes than N series can reveal."""
        if self.hidden > most_factors(N):
            raise ValueError(
                f"{N} series can reveal at most {counted(most_factors(N), 'hidden cause')}, and "
                f"hidden is {self.hidden}"
            )

    def applied(
        self, design: Design, run: Run | None = None, state: Statement | None = None
    ) -> Design:
        """Return the design without its hidden causes, and with these rules for its edges.

        `state` gives the formulation that the causes are fitted beside. See `fit_factors`.
        """
        if self == Adjustments():
            return design
        self.check(design.N)
        if self.hidden:
            with threads_for(design.D):
                design = fit_factors(
                    design, self.hidden, self.hidden_in, state, run or Run()
                ).design
        return self.marked(design)

    def marked(self, design: Design) -> Design:
        """Finish `applied` for a design whose hidden causes are out already."""
        design = copy(design)
        design.errors, design.min_strength = self.errors, float(self.min_strength)
        if self.hidden:
            text = (
                f"Fitted and removed {counted(self.hidden, 'hidden cause')} in the "
                f"{self.hidden_in}. A proof, the standard errors and the bootstrap take that fit "
                "as given."
            )
            design.notes = (*design.notes, Finding.of("hidden causes", (), text))
        return design
