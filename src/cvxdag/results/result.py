"""What a solve returns."""

import math
import numbers
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from cvxdag.core.arrays import Floats
from cvxdag.core.atomic import PathLike
from cvxdag.core.checks import checked_count
from cvxdag.core.dag import stack, unstack
from cvxdag.core.findings import Finding
from cvxdag.core.lazy import nx, pd
from cvxdag.core.memory import require_memory
from cvxdag.core.text import counted
from cvxdag.data import Dataset, newdata
from cvxdag.data.blocks import History
from cvxdag.data.dataset import positions
from cvxdag.data.options import as_names
from cvxdag.data.source import Source
from cvxdag.errors import FitWarning, FormulationError, InputError
from cvxdag.graph.decomposition import Decomposition, shares
from cvxdag.graph.graph import Graph
from cvxdag.graph.links import link_table, strengths
from cvxdag.graph.process import Causes, Process, Shock, TotalEffects
from cvxdag.graph.recordings import RecordingFits
from cvxdag.inference.pruning.refit import Refitter
from cvxdag.inference.pruning.undetermined import undetermined_weights
from cvxdag.model.point import Point
from cvxdag.results.answer import Answer
from cvxdag.results.caveats import hidden_shocks, undecided_edges_at, upstream
from cvxdag.results.interventions import Outlook, set_values
from cvxdag.results.record import Record
from cvxdag.results.storage import fields
from cvxdag.results.summary import Summary, headline
from cvxdag.results.windows import Run, complete_runs, window_index

_SHOWN_EDGES = 50


def _warn(doubts: Iterable[str]) -> None:
    """Issue warnings that point at the caller of a public method."""
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=3)


class Result(Record):
    """The minimiser, what is proved about it, and the graph to report.

    Attributes
    ----------
    graph : Graph
        The minimiser's edges that the data support, refitted without the penalties.
    certificate : Certificate
        The minimiser, its objective and the lower bound, with the evidence for it.
    backend, reason : str
        The method that ran, and why that one.
    stopped : str or None
        ``"time limit"``, ``"interrupt"``, ``"iteration limit"``, ``"memory limit"`` or
        ``"solver failure"`` if the work was cut short. ``"rounding"`` if double precision could
        not carry a proof, and ``"refit failure"`` if only the reported graph did not converge.
    history : tuple of Step
        h, α, c and the objective at each outer iteration of the multipliers.
    settings : mapping
        The formulation and the options, as plain values.
    warnings : tuple of str
        Reasons to doubt the fit.
    seconds : float
        The time that the solve took.
    """

    def edges(self, *, level: float | None = None) -> "pd.DataFrame":
        """Return the edges of `graph`: cause, effect, lag, weight, std_error and t.

        By recording, the weight is the recordings' mean, and `spread` its standard deviation.

        Parameters
        ----------
        level : float, optional
            Add p_value, and the interval from lower to upper of this coverage, such as 0.95.
            They take the choice of edges as given, so they overstate the evidence for a weak edge.
        """
        table = self.graph.edges()
        if level is None:
            return table
        if not (isinstance(level, numbers.Real) and 0 < level < 1):
            raise ValueError(f"level must lie between 0 and 1, as in 0.95, not {level!r}")
        effects = pd.Index(self.names).get_indexer(table["effect"])
        freedom = self.graph._freedom(self.rows, self._metadata.intercept)[effects]
        if fits := self.graph._recordings:
            freedom[:] = len(fits.names) - 1
        half_width = special.stdtrit(freedom, (1 + level) / 2) * table["std_error"]
        return table.assign(
            p_value=2 * special.stdtr(freedom, -table["t"].abs()),
            lower=table["weight"] - half_width,
            upper=table["weight"] + half_width,
        )

    def links(self) -> "pd.DataFrame":
        """Return the linked pairs of different series, strongest first.

        Returns
        -------
        DataFrame
            ``cause`` and ``effect``; ``strength``, the partial R² of the cause over all its lags;
            ``lags``, a tuple; ``sign``, that of the summed weights; and ``undecided``.

            After `discover`, the strength is pooled over the plausible formulations, and pairs
            that `graph` leaves out are ranked too, with no lags and the sign 0. ``reported``
            marks those in `graph`. ``agreement`` is the share of the voting fits that join the
            two series, and ``direction_agreement`` the share that have this direction.
            ``nonlinear`` marks a pair whose effect is clearly not linear.
        """
        if fits := self.graph._recordings:
            return link_table(self.graph, fits.strength, None)
        source = self.certificate._formulation
        strength = strengths(self.graph, None if source is None else source.gram, self.rows)
        return link_table(self.graph, strength, self._votes)

    def _recording_fits(self, caller: str) -> RecordingFits:
        if self.graph._recordings is None:
            raise FormulationError(
                f"{caller} needs weights for each recording, and this fit has one set for all. Fit "
                "again with by_recording=True"
            )
        return self.graph._recordings

    def recordings(self) -> "pd.DataFrame":
        """Return each recording's weight for each edge, after a fit with ``by_recording=True``.

        Returns
        -------
        DataFrame
            ``recording``, ``cause``, ``effect``, ``lag``, ``weight`` and ``std_error``. A recording
            is named by its id or its file, and otherwise by its position from 0.
        """
        return self._recording_fits("recordings()").table(self.names)

    def compare(self, groups: Any) -> "pd.DataFrame":
        """Test each edge for a difference between groups of recordings.

        Parameters
        ----------
        groups : sequence, mapping or str
            A label for each recording: in the order of `recordings`, by their names, or as the name
            of a column that describes them. None leaves a recording out.

        Returns
        -------
        DataFrame
            ``cause``, ``effect`` and ``lag``, from the clearest difference on. ``difference`` is
            the mean weight in the second group that appears, less that in the first; for more
            groups, the range of their means. ``p`` is that of Welch's test over the recordings, or
            of Wald's if each group is one recording. ``q`` is the least false discovery rate at
            which the edge counts, by Benjamini and Hochberg.
        """
        return self._recording_fits("compare()").compare(groups, self.names)

    def prune(self, threshold: float) -> Graph:
        """Return another graph: the minimiser's weights above `threshold`, refitted.

        Every constraint and the score are kept, and this result does not change.

        Parameters
        ----------
        threshold : float
            A magnitude, 0 or more.
        """
        if not (isinstance(threshold, numbers.Real) and 0 <= threshold < math.inf):
            raise ValueError(f"threshold must be a number, 0 or more, not {threshold!r}")
        source = self.certificate._formulation
        if self.graph._recordings:
            raise FormulationError(
                "a small mean can hide large weights of opposite signs, so a fit by recording is "
                "not pruned. Fit again with higher prices, lambda_w and lambda_a"
            )
        if source is None:
            raise FormulationError(
                "refitting this formulation needs its terms and its data, which are not stored: "
                "solve the problem again, or filter edges() by weight"
            )
        minimiser = self.certificate._point or Point(stack(self.W, self.A))
        graph = Refitter(self._metadata, source, minimiser, self.graph._rows).by_threshold(
            threshold
        )
        _warn(undetermined_weights(graph))
        return graph

    def summary(self, max_edges: int | None = _SHOWN_EDGES) -> str:
        """Describe the fit and its `max_edges` best supported edges. None shows them all.

        Parameters
        ----------
        max_edges : int or None
        """
        return Summary.of(self, max_edges).text()

    def _shown(self) -> Summary:
        discovered = "choices" in self.settings
        return Answer.to(self, self.links()) if discovered else Summary.of(self, _SHOWN_EDGES)

    def __str__(self) -> str:
        return self._shown().text()

    def __repr__(self) -> str:
        warned = f", {counted(len(self.warnings), 'warning')}" if self.warnings else ""
        return f"<Result of {headline(self)}, {self.status}{warned}>"

    def _repr_html_(self) -> str:
        return self._shown().html()

    def forecast(
        self,
        steps: int,
        data: Any = None,
        *,
        do: Mapping[str, Any] | None = None,
        graph: Graph | None = None,
        recording: Any = None,
    ) -> "pd.DataFrame":
        """Return the expected values of the next rows, in the units of the data as it was given.

        Parameters
        ----------
        steps : int
            The number of rows.
        data : optional
            Continue from the end of this, instead of the fitted data. It is anything that `read`
            takes. Series are found by name, and go through the fit's transforms.
        do : mapping, optional
            Series to set from outside, each with one number or one for each step, in the original
            units. Their own equations are dropped at those steps. NaN leaves a step free.
        graph : Graph, optional
            Use this graph from `prune`, instead of the reported one.
        recording : optional
            The name of the recording whose weights, levels and last rows to use, after a fit with
            ``by_recording=True``. By default, the mean weights and the last recording's levels.

        Returns
        -------
        DataFrame
            A column for each series, indexed by date if the data had even dates, and else by step
            from 1.
        """
        outlook = self._outlook(steps, data, graph, recording)
        wanted = set_values(do, len(outlook.free), self._metadata)
        (values,) = outlook.futures(self._effects(graph, recording), wanted)
        _warn(undecided_edges_at(graph or self.graph, np.asarray(np.isfinite(wanted).any(axis=0))))
        return pd.DataFrame(values, outlook.index, list(self.names))

    def _outlook(
        self, steps: int, data: Any, graph: Graph | None, recording: Any = None
    ) -> Outlook:
        steps, process = checked_count("steps", steps, 1), self._predictor(graph, recording)
        tail, restore, source = self._metadata.tail, self._metadata.restore, self._metadata.source
        if data is not None:
            dataset = newdata.read_like_fit(self._metadata, data)
            tail, restore = newdata.last_rows(dataset, self.lags), dataset.restore
            source = dataset.source
        elif fits := self.graph._recordings:
            k = len(fits.names) - 1 if recording is None else fits.position(recording)
            process, tail = fits.at_level(process, k), fits.tails[k]
            if k < len(fits.names) - 1:
                if restore.difference or restore.trend or restore.baseline:
                    raise InputError(
                        "Differences, trends and levels are kept for the last recording only. "
                        f"Pass the rows of {fits.names[k]!r} as data."
                    )
                source = Source()
        newdata.require_complete(self._metadata, tail, restore)
        return Outlook(process.forecast(tail, steps), restore, source.following(steps))

    def residuals(
        self, data: Any = None, *, graph: Graph | None = None, recording: Any = None
    ) -> "pd.DataFrame":
        """Return each series less what its instantaneous and lagged causes explain.

        Parameters
        ----------
        data : optional
            Other rows than the fitted ones, as for `forecast`. A loaded result needs them.
        graph : Graph, optional
            Use this graph from `prune`, instead of the reported one.
        recording : optional
            The name of the recording whose weights and levels to use, as for `forecast`, and whose
            rows to return if there is no `data`. By default each fitted recording uses its own.

        Returns
        -------
        DataFrame
            A row for each complete window, in the units of the series after any logarithm or
            difference. The index counts the rows of those series from 0, in time order.
        """
        _, runs = self._runs(data, graph, recording, "residuals(data)")
        values = np.concatenate([run.process.residuals(run.rows) for run in runs])
        index = pd.Index(np.concatenate([run.ends for run in runs]), name="row")
        return pd.DataFrame(values, index, list(self.names))

    def _runs(
        self, data: Any, graph: Graph | None, recording: Any, call: str
    ) -> tuple[Dataset, list[Run]]:
        """Return the rows that `call` is about, and their runs of complete windows."""
        process = self._predictor(graph, recording)
        if data is not None:
            dataset = newdata.read_like_fit(self._metadata, data)
        elif self.problem is not None:
            dataset = self.problem.design.dataset
        else:
            raise InputError(f"A saved result does not hold its rows: call {call}.")
        runs = list(complete_runs(dataset, process))
        if (fits := self.graph._recordings) and data is None and graph is None:
            owners = History.of(dataset.blocks).recording
            if recording is None:
                own = [fits.process(process, k) for k in range(len(fits.names))]
                runs = [run._replace(process=own[owners[run.ends[0]]]) for run in runs]
            else:
                runs = [run for run in runs if owners[run.ends[0]] == fits.position(recording)]
        if not runs:
            raise InputError(
                "The data has no complete window: a residual takes "
                f"{counted(self.lags + 1, 'row')} in a run, with no missing cell."
            )
        return dataset, runs

    def attribute(
        self, data: Any, series: str, *, graph: Graph | None = None, recording: Any = None
    ) -> "pd.DataFrame":
        """Split each value of a series into the parts that the shocks of each series brought.

        This is the historical decomposition. A shock is a series' residual, and it counts through
        every path and lag.

        Parameters
        ----------
        data
            The rows to explain, as for `forecast`. None stands for the fitted ones.
        series : str
            The series to explain.
        graph, recording
            As for `residuals`.

        Returns
        -------
        DataFrame
            A row for each complete window, by date if the data have dates, and else as in
            `residuals`, whose units it has. A column for each series, and ``baseline``: the path
            with no shock since the last gap or the start of the recording. A row adds up to the
            value. If a series is named baseline, the last column is ``baseline_``.
        """
        if len(chosen := positions(as_names(series), self.names, "series")) != 1:
            raise InputError(f"series must be one name, such as {self.names[0]!r}.")
        dataset, runs = self._runs(data, graph, recording, "attribute(data, series)")
        ends, N = np.concatenate([run.ends for run in runs]), len(self.names)
        require_memory(40 * len(ends) * N, "The table of parts", "Pass fewer rows.")
        parts, start, split = np.empty((len(ends), N + 1)), 0, None
        for run in runs:
            if split is None or split.process is not run.process:
                split = Decomposition(run.process, chosen[0])
            split.fill(parts[start : start + len(run.ends)], run.rows)
            start += len(run.ends)
        graph = graph or self.graph
        _warn(undecided_edges_at(graph, upstream(graph, chosen[0])))
        _warn(hidden_shocks(self, "their shocks count as those of the series that they move"))
        baseline = "baseline"
        while baseline in self.names:
            baseline += "_"
        index = window_index(dataset, ends)
        return pd.DataFrame(parts, index, [*self.names, baseline], copy=False)

    def variance_shares(
        self, steps: int, *, graph: Graph | None = None, recording: Any = None
    ) -> Floats:
        """Return the share of each series' forecast error that each series' shocks bring.

        Parameters
        ----------
        steps : int
            How far ahead the forecast is, from 1. It is of the series as in `residuals`, so of
            their changes after differencing.
        graph, recording
            As for `forecast`.

        Returns
        -------
        (N, N) array
            Shares of the variance, as [cause, effect]. Each column adds up to 1.
        """
        table = self._shares(steps, range(len(self.names)), graph, recording)
        _warn(self._doubts_of_shares(graph))
        return table

    def _shares(
        self, steps: int, effects: Sequence[int], graph: Graph | None = None, recording: Any = None
    ) -> Floats:
        steps, process = checked_count("steps", steps, 1), self._effects(graph, recording)
        if not self.graph._recordings:
            # Mean squares, with no allowance for each equation's number of causes, give shares
            # that are those of a vector autoregression when the graph is full.
            graph = graph or self.graph
            rows = self.rows if graph._rows is None else graph._rows
            share = graph._freedom(self.rows, self._metadata.intercept) / rows
            process = replace(process, noise=process.noise * np.sqrt(share))
        return shares(process, steps, effects)

    def _doubts_of_shares(self, graph: Graph | None = None) -> list[Finding]:
        return [
            *undecided_edges_at(graph or self.graph, np.ones(len(self.names), dtype=bool)),
            *hidden_shocks(self, "the shares are of the error that the series' own shocks bring"),
        ]

    def impulse_responses(
        self,
        steps: int,
        *,
        shock: Shock = "unit",
        causes: Causes = None,
        graph: Graph | None = None,
    ) -> Floats:
        """Return `Graph.impulse_responses`, as [step, cause, effect], with no standardising.

        Parameters
        ----------
        steps, shock, causes
            As for `Graph.impulse_responses`.
        graph : Graph, optional
            Use this graph from `prune`, instead of the reported one.
        """
        return self._process(graph).impulse_responses(steps, shock, causes)

    def total_effects(self, *, graph: Graph | None = None) -> TotalEffects:
        """Return `Graph.total_effects`, as [cause, effect], with no standardising.

        Parameters
        ----------
        graph : Graph, optional
            Use this graph from `prune`, instead of the reported one.
        """
        return self._process(graph).total_effects()

    def _effects(self, graph: Graph | None, recording: Any) -> Process:
        """Return the equations of a graph, or of one recording."""
        process = self._process(graph)
        if recording is None:
            return process
        fits = self._recording_fits("recording=")
        return fits.process(process, fits.position(recording))

    def _predictor(self, graph: Graph | None, recording: Any = None) -> Process:
        """Return the graph's equations, plus what the past predicts of any hidden causes."""
        process, metadata = self._effects(graph, recording), self._metadata
        if metadata.carry is None:
            return process
        B, (readout, slopes) = stack(process.W, process.A), metadata.carry
        added = (np.eye(*B.shape) - B) @ slopes.T @ readout.T
        mean = metadata.mean / np.tile(metadata.scale, self.lags + 1)
        A = process.A + unstack(added)[1]
        return replace(process, A=A, intercept=process.intercept - added @ mean)

    def _process(self, graph: Graph | None) -> Process:
        if (link := self._metadata.link) != "identity":
            meaning = "may not be the mean" if link == "unknown" else f"is the {link} of the mean"
            raise FormulationError(
                f"under this score the linear prediction {meaning}, so forecasts, residuals and "
                "responses cannot follow from the linear equations. graph.W, graph.A and "
                "graph.intercept give that prediction"
            )
        graph = self.graph if graph is None else graph
        if not isinstance(graph, Graph) or (graph.names, len(graph.A)) != (self.names, self.lags):
            raise ValueError("graph must have this result's series and lags, as from its prune()")
        return graph._process(self._metadata.scale)

    def to_networkx(self) -> "nx.MultiDiGraph":
        """Return `graph` for networkx. See `Graph.to_networkx`."""
        return self.graph.to_networkx()

    def export(self, path: PathLike) -> None:
        """Write `graph` to a .csv, .json, .graphml or .dot file, atomically.

        Parameters
        ----------
        path : str or path
            The file.
        """
        self.graph.export(path)

    def save(self, path: PathLike) -> None:
        """Write one file that `load` reads, at exactly this path and without pickle.

        A save that fails or is killed leaves an existing file whole.

        Parameters
        ----------
        path : str or path
            The file.
        """
        fields.save(self, path)


def load(path: PathLike) -> Result:
    """Read a result that `Result.save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path
        The file.

    Raises
    ------
    InputError
        If the file is missing, damaged, of another kind, or from a newer version of the format.

    Examples
    --------
    >>> import cvxdag as cd
    >>> data = cd.simulate(N=4, T=500, lags=1).data
    >>> cd.learn(data, lags=1).save("fit.cvxdag")
    >>> cd.load("fit.cvxdag").certificate.verify()
    True
    """
    return Result(**vars(fields.load(path)))
