"""The steps between a `Design` and a `Problem`: removing hidden causes, and noting the options."""

from copy import copy

from cvxdag.backends.run import Run
from cvxdag.core.blas import threads_for
from cvxdag.core.findings import Finding
from cvxdag.core.options import ProblemOptions
from cvxdag.core.text import counted
from cvxdag.data import Design
from cvxdag.inference.hidden import Terms, fit_factors, most_factors


def check_hidden(hidden: int, N: int) -> None:
    """Refuse more hidden causes than N series can reveal."""
    if hidden > most_factors(N):
        most = counted(most_factors(N), "hidden cause")
        raise ValueError(f"{N} series can reveal at most {most}, and hidden is {hidden}")


def remove_hidden_causes(design: Design, options: ProblemOptions, terms: Terms, run: Run) -> Design:
    """Fit hidden causes together with a graph under `terms`, and return the design without them."""
    with threads_for(design.D):
        return fit_factors(design, options.hidden, options.hidden_in, terms, run).design


def with_options(design: Design, options: ProblemOptions) -> Design:
    """Return the design with the options for pruning and recordings, and a note on hidden causes.

    The design carries the options so that every later refit follows them, as in the bootstrap.
    """
    if options.by_recording and design._panel is None:
        design = design._by_recording()
    if not (options.hidden or options.min_strength or options.errors == "robust"):
        return design
    design = copy(design)
    design.errors, design.min_strength = options.errors, float(options.min_strength)
    if options.hidden:
        text = (
            f"Fitted and removed {counted(options.hidden, 'hidden cause')} in the "
            f"{options.hidden_in}. A proof, the standard errors and the bootstrap take that fit "
            "as given."
        )
        design.notes = (*design.notes, Finding.of("hidden causes", (), text))
    return design
