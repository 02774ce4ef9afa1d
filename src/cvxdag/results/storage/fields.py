"""Which fields of a result are saved, and the checks on them when they are loaded.

The names here are those of docs/architecture.md, and are promised for ever. That is why they are
spelled out: renaming an attribute must fail here, and never change the file.
"""

import warnings
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np

from cvxdag.backends.base import Evidence, Step
from cvxdag.backends.convex.branches import BranchEvidence
from cvxdag.backends.logdet.bound import LogDetEvidence
from cvxdag.backends.subsets.recheck import SubsetEvidence
from cvxdag.backends.supports.recheck import SupportEvidence
from cvxdag.core.arrays import Floats
from cvxdag.core.atomic import PathLike
from cvxdag.core.dag import find_cycle
from cvxdag.core.sparse import Sparse
from cvxdag.data import Design, Restore
from cvxdag.data.metadata import Metadata
from cvxdag.data.panel import Panel
from cvxdag.data.source import Source
from cvxdag.errors import InputError
from cvxdag.graph.graph import Graph
from cvxdag.graph.links import Votes
from cvxdag.graph.recordings import RecordingFits
from cvxdag.model.best_subset.form import GraphForm
from cvxdag.model.best_subset.problem import BestSubsetProblem
from cvxdag.model.best_subset.recordings import RecordingsProblem
from cvxdag.model.formulation import Formulation
from cvxdag.model.lasso.problem import LassoProblem
from cvxdag.model.stored import StoredFormulation
from cvxdag.results.certificate import Certificate
from cvxdag.results.record import Record
from cvxdag.results.storage import archive

_STEP, _VOTES = ("h", "alpha", "c", "objective"), ("strength", "linked", "directed")
_LOG_DET = ("core", "C", "points", "noise", "portion")
# Older files lack these fields of the evidence, which then take their defaults.
_OPTIONAL = ("portion", "lead")
_RECORDINGS = ["names", "rows", "targets", "regressors", "weights", "errors", "means", "noise"]
_RECORDINGS += ["tails", "strength"]
_EVIDENCE: dict[str, tuple[type[Evidence], tuple[str, ...]]] = {
    "log-det": (LogDetEvidence, _LOG_DET),
    "subsets": (SubsetEvidence, (*_LOG_DET, "ceiling", "lead")),
    "branches": (BranchEvidence, ("pairs", "proofs", "size")),
    "supports": (SupportEvidence, ("splits", "prices")),
}


def save(result: Record, path: PathLike) -> None:
    """Write a result. See `Result.save`."""
    graph, metadata, certificate = result.graph, result._metadata, result.certificate
    evidence, notes = _evidence_fields(certificate.evidence), metadata.notes
    if certificate.evidence is not None and evidence is None:
        notes += (
            f"The evidence for the lower bound ({type(certificate.evidence).__name__}) is not of "
            "a kind that cvxdag can rebuild. It was not saved, so the file cannot be verified.",
        )
        warnings.warn(notes[-1], stacklevel=3)
    document: dict[str, Any] = {
        "written_by": f"cvxdag {version('cvxdag')}",
        "names": metadata.names,
        "lags": result.lags,
        "backend": result.backend,
        "reason": result.reason,
        "order": result._order,
        "stopped": result.stopped,
        "seconds": result.seconds,
        "settings": result.settings,
        "warnings": result.warnings,
        "history": [_take(step, *_STEP) for step in result.history],
        "graph": _take(
            graph, "W", "A", "W_error", "A_error", "intercept", "noise", "undecided", "rule"
        ),
        "frame": {
            "rows": metadata.T,
            **_take(metadata, "dropped", "intercept", "standardize", "mean", "scale", "tail"),
            "notes": notes,
            **_take(metadata, "link", "min_strength", "carry"),
            "restore": metadata.restore.to_dict(),
            "source": metadata.source.to_dict(),
        },
        "certificate": {
            **_take(certificate, "W", "A", "objective", "lower_bound", "violations"),
            "evidence": evidence,
        },
        "columns": None,
    }
    if graph._rows is not None:
        document["graph"]["rows"] = graph._rows
    problem = None if certificate._formulation is None else certificate._formulation.separable
    if isinstance(problem, LassoProblem):
        document["columns"] = _column_fields(problem)
    elif isinstance(problem, BestSubsetProblem):
        # An earlier reader would take `columns` for the whole objective, so these go elsewhere.
        document["counted"] = _counted_fields(problem)
    if result._votes is not None:
        document["votes"] = _take(result._votes, "voters", *_VOTES)
        if result._votes.curved is not None:
            document["votes"]["curved"] = result._votes.curved
    # Version 2 is written only if a reader of version 1 would misread the file. Such a reader
    # forecasts wrongly with a baseline, a carry or a link, and rejects a bound with a portion.
    newer = metadata.restore.baseline or metadata.carry or metadata.link != "identity"
    newer = newer or getattr(certificate.evidence, "portion", 1) != 1
    if fits := graph._recordings:
        assert isinstance(problem, RecordingsProblem)
        own = {name: getattr(fits, name) for name in _RECORDINGS}
        document["recordings"] = own | {"traits": list(fits.traits.items()), "grams": problem.grams}
    # Earlier readers would take the recordings' mean weights, which may cancel, for the result.
    # They would also leave a drift in new data.
    drift = metadata.restore.baseline and metadata.restore.baseline.drift
    archive.write(path, document, 3 if fits or drift else 2 if newer else 1)


def _take(source: object, *names: str) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}


def _evidence_fields(evidence: Evidence | None) -> dict[str, Any] | None:
    for kind, (build, names) in _EVIDENCE.items():
        if type(evidence) is build:
            return {"kind": kind, "fields": _take(evidence, *names)}
    return None


def _counted_fields(problem: BestSubsetProblem) -> dict[str, Any]:
    graph, uses = problem.graph, problem.graph.uses.tocoo()
    return {
        "columns": _column_fields(problem.lasso),
        "prices": graph.prices,
        "constant": graph.constant,
        "capacity": graph.capacity,
        "limits": uses.row.astype(np.int64),
        "features": uses.col.astype(np.int64),
        "uses": uses.data.astype(np.float64),
    }


def _column_fields(columns: LassoProblem) -> dict[str, Any]:
    return {
        "rows": columns.T,
        "likelihood": bool(columns.likelihood),
        "gram": columns.gram,
        "shift": columns.shift,
        "weight": columns.weight,
        "constant": columns.constant,
        "l1": columns.l1,
        "ridge": columns.ridge,
        "pull": columns.pull,
        "lower": columns.lower,
        "upper": columns.upper,
    }


class _Fields:
    """An object of the document, whose fields are checked as they are taken."""

    def __init__(self, values: dict[str, Any], place: str = "") -> None:
        self.values, self.place = values, place

    def get(self, key: str, *kinds: type) -> Any:
        if key not in self.values:
            raise KeyError(self.place + key)
        if type(self.values[key]) not in kinds:
            raise TypeError(f"{self.place}{key} is not of the type {kinds[0].__name__}")
        return self.values[key]

    def has(self, key: str) -> bool:
        """Say whether a nullable field holds a value."""
        return self.get(key, dict, np.ndarray, type(None)) is not None

    def part(self, key: str) -> "_Fields":
        return _Fields(self.get(key, dict), f"{self.place}{key}.")

    def number(self, key: str) -> float:
        return float(self.get(key, float, int))

    def texts(self, key: str) -> tuple[str, ...]:
        if not all(isinstance(item, str) for item in self.get(key, list)):
            raise TypeError(f"{self.place}{key} is not a list of texts")
        return tuple(self.values[key])

    def array(self, key: str, *shapes: tuple[int, ...], dtype: type = np.float64) -> Any:
        array = self.get(key, np.ndarray)
        if array.shape not in shapes or not np.can_cast(array.dtype, dtype):
            raise ValueError(f"{self.place}{key} is {array.dtype} {array.shape}, not {shapes[0]}")
        return np.ascontiguousarray(array, dtype)

    def weights(self, key: str, shape: tuple[int, ...]) -> Any:
        array = self.array(key, shape)
        if not np.isfinite(array).all() or (key == "W" and find_cycle(array)):
            raise ValueError(f"{self.place}{key} has a cycle or a weight that is not finite")
        return array


def load(path: PathLike) -> Record:
    """Read a result. See `cvxdag.load`."""
    with archive.reading(path) as document:
        saved = _Fields(document)
        names, P = saved.texts("names"), saved.get("lags", int)
        if not names or len(set(names)) < len(names):
            raise ValueError("the names are not distinct")
        steps = [_Fields(step, "history.") for step in saved.get("history", list)]
        graph = _graph(saved.part("graph"), names, P)
        if "recordings" in document:
            graph = replace(graph, _recordings=_recordings(saved.part("recordings"), len(names), P))
        return Record(
            graph=graph,
            certificate=_certificate(
                saved.part("certificate"), names, P, _formulation(saved, graph)
            ),
            backend=saved.get("backend", str),
            reason=saved.get("reason", str),
            stopped=saved.get("stopped", str, type(None)),
            history=tuple(Step(*map(step.number, _STEP)) for step in steps),
            settings=saved.get("settings", dict),
            warnings=saved.texts("warnings"),
            seconds=saved.number("seconds"),
            _metadata=_metadata(saved.part("frame"), names, P),
            _order=_order(document.get("order"), len(names)),
            _votes=_votes(saved.part("votes"), len(names)) if "votes" in document else None,
        )


def _votes(saved: _Fields, N: int) -> Votes:
    strength, linked, directed = (saved.array(key, (N, N)) for key in _VOTES)
    curved = saved.array("curved", (N, N), dtype=bool) if "curved" in saved.values else None
    return Votes(saved.get("voters", int), strength, linked, directed, curved)


def _carry(saved: list[Floats] | None, D: int) -> tuple[Floats, Floats] | None:
    if saved is None:
        return None
    pair = _Fields(dict(zip(("readout", "slopes"), saved, strict=True)), "frame.carry.")
    K = len(saved[1])
    return pair.weights("readout", (D, K)), pair.weights("slopes", (K, D))


def _order(saved: list[int] | None, N: int) -> tuple[int, ...] | None:
    if saved is not None and sorted(saved) != list(range(N)):
        raise ValueError("order does not list each series once")
    return None if saved is None else tuple(saved)


def _graph(saved: _Fields, names: tuple[str, ...], P: int) -> Graph:
    N = len(names)
    rows = saved.weights("rows", (N,)) if "rows" in saved.values else None
    if rows is not None and (rows <= 0).any():
        raise ValueError("graph.rows is not positive")
    return Graph(
        names=names,
        W=saved.weights("W", (N, N)),
        A=saved.weights("A", (P, N, N)),
        W_error=saved.array("W_error", (N, N)),
        A_error=saved.array("A_error", (P, N, N)),
        intercept=saved.array("intercept", (N,)),
        noise=saved.array("noise", (N,)),
        undecided=saved.array("undecided", (N, N), dtype=bool) if saved.has("undecided") else None,
        rule=saved.get("rule", str),
        _rows=rows,
    )


def _metadata(saved: _Fields, names: tuple[str, ...], P: int) -> Metadata:
    N, restore = len(names), Restore.from_dict(saved.get("restore", dict))
    changed = {*restore.log, *(j for j, _ in restore.difference), *(j for j, _, _ in restore.trend)}
    if restore.baseline is not None:
        changed |= set(restore.baseline.lines)
        if not np.isfinite(restore.baseline.ahead(1, N)).all():
            raise ValueError("frame.restore.baseline is not finite")
    if not changed <= set(range(N)):
        raise ValueError("frame.restore names a series that does not exist")
    return Metadata(
        names=names,
        T=saved.get("rows", int),
        intercept=saved.get("intercept", bool),
        standardize=saved.get("standardize", bool),
        mean=saved.array("mean", (N * (P + 1),)),
        scale=saved.array("scale", (N,)),
        tail=saved.array("tail", (P, N)),
        dropped=saved.get("dropped", int),
        notes=saved.texts("notes"),
        restore=restore,
        link=saved.get("link", str) if "link" in saved.values else "identity",
        source=Source.from_dict(saved.values.get("source")),
        min_strength=saved.number("min_strength") if "min_strength" in saved.values else 0.0,
        carry=_carry(saved.values.get("carry"), N * (P + 1)),
    )


def _certificate(
    saved: _Fields, names: tuple[str, ...], P: int, formulation: Formulation | None
) -> Certificate:
    N = len(names)
    return Certificate(
        objective=saved.number("objective"),
        lower_bound=saved.number("lower_bound"),
        violations=saved.texts("violations"),
        names=names,
        W=saved.weights("W", (N, N)),
        A=saved.weights("A", (P, N, N)),
        evidence=_evidence(saved.part("evidence")) if saved.has("evidence") else None,
        _formulation=formulation,
    )


def _evidence(saved: _Fields) -> Evidence:
    if (kind := saved.get("kind", str)) not in _EVIDENCE:
        raise InputError(
            f"Its evidence is of the kind {kind!r}, from a newer cvxdag. Upgrade cvxdag."
        )
    build, names = _EVIDENCE[kind]
    fields = saved.part("fields")
    present = [name for name in names if name not in _OPTIONAL or name in fields.values]
    return build(**{name: fields.get(name, np.ndarray, float, int) for name in present})


def _recordings(saved: _Fields, N: int, P: int) -> RecordingFits:
    names, D = saved.texts("names"), N * (P + 1)
    K, E = len(names), saved.get("targets", np.ndarray).size
    targets, regressors = (
        saved.array(key, (E,), dtype=np.int64) for key in ("targets", "regressors")
    )
    traits = {str(column): tuple(map(str, values)) for column, values in saved.get("traits", list)}
    inside = ((targets >= 0) & (targets < N) & (regressors >= 0) & (regressors < D)).all()
    if K < 2 or not inside or any(len(values) != K for values in traits.values()):
        raise ValueError("recordings names an edge or a recording that does not exist")
    return RecordingFits(
        names=names,
        traits=traits,
        rows=saved.array("rows", (K,), dtype=np.int64),
        targets=targets,
        regressors=regressors,
        weights=saved.weights("weights", (K, E)),
        errors=saved.array("errors", (K, E)),
        means=saved.array("means", (K, D)),
        noise=saved.array("noise", (K, N)),
        tails=saved.array("tails", (K, P, N)),
        strength=saved.array("strength", (N, N)),
    )


def _formulation(saved: _Fields, reported: Graph) -> Formulation | None:
    names, P = reported.names, len(reported.A)
    if saved.has("columns"):
        return StoredFormulation(_columns(saved.part("columns"), names, P))
    if "counted" not in saved.values:
        return None
    counted, N, F = saved.part("counted"), len(names), len(names) * (P + 2)
    R, n = (counted.get(key, np.ndarray).size for key in ("capacity", "uses"))
    prices, uses = counted.array("prices", (N, F), (1, F)), counted.weights("uses", (n,))
    if not ((prices >= 0).all() and np.isfinite(prices).all() and (uses >= 0).all()):
        raise ValueError("counted has a price or a use that is negative or not finite")
    places = tuple(counted.array(key, (n,), dtype=np.int64) for key in ("limits", "features"))
    graph = GraphForm(
        prices=prices,
        uses=Sparse((uses, places), shape=(R, N * F)),
        capacity=counted.array("capacity", (R,)),
        constant=counted.number("constant"),
    )
    columns = _columns(counted.part("columns"), names, P)
    if fits := reported._recordings:
        grams = saved.part("recordings").array("grams", (len(fits.names), columns.D, columns.D))
        columns.design._panel = Panel(fits.names, fits.rows, fits.means, grams, fits.tails)
    return StoredFormulation(columns, graph)


def _columns(saved: _Fields, names: tuple[str, ...], P: int) -> LassoProblem:
    N, D = len(names), len(names) * (P + 1)
    gram = saved.array("gram", (D, D))
    return LassoProblem(
        design=Design.of_gram(gram, names, saved.get("rows", int)),
        likelihood=saved.get("likelihood", bool),
        gram=gram,
        shift=saved.array("shift", (D,)),
        weight=saved.array("weight", (N,)),
        constant=saved.array("constant", (N,)),
        l1=saved.array("l1", (N, D), (1, D)),
        ridge=saved.array("ridge", (N, D), (1, D)),
        pull=saved.array("pull", (N, D), (1, D)),
        lower=saved.array("lower", (N, D), (1, D)),
        upper=saved.array("upper", (N, D), (1, D)),
    )
