"""The errors and warnings that cvxdag raises."""


class InputError(ValueError):
    """Something is wrong with the data, or with a file that was given to read."""


class FormulationError(ValueError):
    """A term is not convex, names what does not exist, or contradicts another term."""


class InfeasibleError(FormulationError):
    """No DAG satisfies the constraints."""


class UnboundedError(FormulationError):
    """The objective falls without limit."""


class BackendError(ValueError):
    """The backend cannot take this problem, or found no answer to it."""


class FitWarning(UserWarning):
    """The fit ran, but the data or the settings give a reason to doubt it."""
