"""Whether `discover` gives each recording weights of its own."""

from cvxdag.backends.run import Run
from cvxdag.core.options import FitOptions
from cvxdag.data import Design
from cvxdag.diagnostics.recordings import disagreement
from cvxdag.errors import FormulationError, InputError
from cvxdag.inference.low_effort_fit import low_effort_fit, pruned_graph
from cvxdag.recipes.discovery.choices import Choice
from cvxdag.recipes.presets import Preset

BY_RECORDING = "for each recording"


def weights_by_recording(
    design: Design, preset: Preset, options: FitOptions, run: Run
) -> Choice | None:
    """Test whether the recordings disagree, and return the choice. One recording leaves none.

    `preset` is the formulation that would be fitted by recording.
    """
    if len(design._recording_sizes()) < 2:
        return None
    if not design.P and options.lags == "auto":
        # Lagged effects of opposite signs cancel, and so were not counted in the choice of lags.
        design = Design(design.dataset, 1)
    try:
        preset.problem(design._by_recording())
    except (InputError, FormulationError):
        return Choice("weights", "pooled", "these recordings or constraints allow no others")
    pooled = preset.problem(design)
    if not (worst := disagreement(design, pruned_graph(pooled, low_effort_fit(pooled, run)[0]))):
        return Choice("weights", "pooled", "the recordings agree")
    evidence = f"the recordings disagree, most of all on {worst.cause!r} -> {worst.effect!r}"
    return Choice("weights", BY_RECORDING, evidence)
