"""The public interface as plain values. ``python -m tests.release.interface`` prints it as JSON.

Each file of `interfaces/` is that output for one release, and is never written again.
"""

import argparse
import dataclasses
import inspect
import json

import cvxdag as cd
from cvxdag.cli.arguments import build_parser

MODULES = ["exports", "metrics", "plots", "report"]


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in found
        if one.name not in ("self", "cls") and not one.name.startswith("_")
    ]


def describe(name, value):
    """Yield a name with its parameters, or with None if it is no callable; then its members."""
    yield name, parameters(value) if callable(value) else None
    if inspect.isclass(value):
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else []
        ours = [kind for kind in value.__mro__ if kind.__module__.startswith("cvxdag")]
        members = {one.name for one in fields} | {one for kind in ours for one in vars(kind)}
        for member in sorted(one for one in members if not one.startswith(("_", "set_"))):
            method = getattr(value, member, None)
            yield f"{name}.{member}", parameters(method) if callable(method) else None


def names():
    found = {name: getattr(cd, name) for name in {*cd.__all__, "DagRegressor"} - set(MODULES)}
    for name in MODULES:
        module = getattr(cd, name)
        own = [
            k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        public = getattr(module, "__all__", [one for one in own if not one.startswith("_")])
        found |= {f"{name}.{one}": getattr(module, one) for one in public}
    return dict(entry for name in sorted(found) for entry in describe(name, found[name]))


def flags():
    """Return, for each flag of each command, its number of values, its choices and its default."""
    found, waiting = {}, [build_parser()]
    while waiting:
        parser = waiting.pop()
        command = " ".join(parser.prog.split()[:2])
        for action in parser._actions:
            if isinstance(action, argparse._SubParsersAction):
                waiting += action.choices.values()
                continue
            for flag in action.option_strings or [action.metavar]:
                found[f"{command} {flag}"] = [action.nargs, action.choices, action.default]
    return found


if __name__ == "__main__":
    parts = [
        f'"{title}": {{\n'
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(entries.items()))
        + "\n}"
        for title, entries in [("names", names()), ("flags", flags())]
    ]
    print("{\n" + ",\n".join(parts) + "\n}")
