"""Backends by name."""

from importlib import import_module

from cvxdag.backends.base import Backend
from cvxdag.errors import BackendError
from cvxdag.formulation import Formulation

_BUILT_IN = {"multipliers": "Multipliers", "subsets": "Subsets", "conic": "Conic"}
_registered: dict[str, Backend] = {}


def register_backend(backend: Backend) -> None:
    """Make ``backend=name`` stand for an instance of your own, under its `name`."""
    if not isinstance(backend, Backend):
        raise BackendError(f"register_backend takes an instance of Backend, not {backend!r}")
    if backend.name in {"auto", *_BUILT_IN}:
        raise BackendError(f"the name {backend.name!r} belongs to a built-in backend")
    _registered[backend.name] = backend


def named(name: str) -> Backend:
    """Return the backend with a name, at its default settings."""
    if name in _registered:
        return _registered[name]
    if name not in _BUILT_IN:
        known = ", ".join(["auto", *_BUILT_IN, *_registered])
        raise BackendError(f"there is no backend {name!r}; choose from {known}")
    return getattr(import_module(f"cvxdag.backends.{name}"), _BUILT_IN[name])()


def accepting(backend: Backend | str, problem: Formulation) -> Backend:
    """Return the backend if it takes the problem, and otherwise name those that do."""
    if not isinstance(backend, Backend | str):
        raise BackendError(f"backend must be a name or an instance of Backend, not {backend!r}")
    chosen = named(backend) if isinstance(backend, str) else backend
    if reason := chosen.refusal(problem):
        able = [name for name in [*_BUILT_IN, *_registered] if not named(name).refusal(problem)]
        advice = " or ".join(f'backend="{name}"' for name in able)
        raise BackendError(f"{chosen.name} cannot take this problem: {reason}. Use {advice}")
    return chosen
