"""`learn` as a scikit-learn estimator. It needs the extra ``sklearn``."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from cvxdag.backends.base import Backend
from cvxdag.core.arrays import Floats
from cvxdag.core.options import PenaltyName, ScoreName, Signed
from cvxdag.data import Dataset
from cvxdag.data.limits import MIN_WINDOWS
from cvxdag.data.newdata import complete_windows
from cvxdag.errors import InputError
from cvxdag.model.terms.base import Constraint
from cvxdag.recipes.learn import learn

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.metrics import r2_score
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "DagRegressor needs scikit-learn 1.6 or later: pip install -U scikit-learn"
    ) from error


class DagRegressor(RegressorMixin, BaseEstimator):
    """Learn a graph from X, and predict each row of X from the rows before it.

    The rows of X are consecutive time steps of one recording, and NaN is a missing cell. For time
    columns, gaps and several recordings, use `learn`.

    Parameters
    ----------
    lags, lambda_w, lambda_a, signed, penalty, constraints, intercept, standardize
        As for `learn`.
    loss : {"least-squares", "unit-free", "huber", "absolute"}
        The `score` of `learn`. scikit-learn keeps that name for a method.
    backend, time_limit, seed, max_lags, select, n_jobs, hidden, hidden_in, errors, min_strength
        As for `learn`.

    Attributes
    ----------
    result_ : Result
    graph_ : Graph
    W_, A_ : (N, N) and (P, N, N) arrays
        The weights of the reported graph, as [cause, effect].
    intercept_ : (N,) array
    lags_ : int
    n_features_in_ : int
    feature_names_in_ : (N,) array
        Only if X has names for its columns.
    """

    def __init__(
        self,
        lags: int | Literal["auto"] = 1,
        *,
        lambda_w: float | None = None,
        lambda_a: float | None = None,
        signed: Signed = False,
        loss: ScoreName = "least-squares",
        penalty: PenaltyName = "lasso",
        constraints: Sequence[Constraint] = (),
        intercept: bool = True,
        standardize: bool = False,
        backend: Backend | str = "auto",
        time_limit: float | None = None,
        seed: int = 0,
        max_lags: int | None = None,
        select: Literal["ebic", "cv"] | None = None,
        n_jobs: int | None = None,
        hidden: int = 0,
        hidden_in: Literal["noise", "observations"] = "noise",
        errors: Literal["classical", "robust"] = "classical",
        min_strength: float = 0.0,
    ) -> None:
        self.lags, self.lambda_w, self.lambda_a = lags, lambda_w, lambda_a
        self.signed, self.loss = signed, loss
        self.penalty, self.constraints = penalty, constraints
        self.intercept, self.standardize = intercept, standardize
        self.backend, self.time_limit, self.seed = backend, time_limit, seed
        self.max_lags, self.select, self.n_jobs = max_lags, select, n_jobs
        self.hidden, self.hidden_in = hidden, hidden_in
        self.errors, self.min_strength = errors, min_strength

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = tags.target_tags.single_output = False
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike | None = None) -> Self:
        """Learn the graph of X (n, N). `y` is ignored, as by any unsupervised estimator.

        Parameters
        ----------
        X : (n, N) array or DataFrame
            Consecutive rows of one recording.
        y : array, optional
            Not used.
        """
        values = self._checked(X, reset=True)
        dataset = Dataset.from_segments([values], getattr(self, "feature_names_in_", None))
        settings = self.get_params(deep=False)
        result = learn(dataset, score=settings.pop("loss"), **settings)
        if result.stopped == "interrupt":
            # A grid search would otherwise go on to its next fit.
            raise KeyboardInterrupt
        self.result_, self.graph_, self.lags_ = result, result.graph, result.lags
        self.W_, self.A_, self.intercept_ = result.graph.W, result.graph.A, result.graph.intercept
        self._means = np.nanmean(values, axis=0)
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Return the expected value (n, N) of each row of X, given only the rows before it.

        The training means stand in for missing cells, and for the rows before the first.

        Parameters
        ----------
        X : (n, N) array or DataFrame
            Consecutive rows of one recording.
        """
        check_is_fitted(self, "result_")
        return self._one_step(self._checked(X, reset=False))

    def score(
        self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the R² of `predict`, averaged over the series, on the complete windows of X.

        Parameters
        ----------
        X : (n, N) array or DataFrame
            Consecutive rows of one recording.
        y : array, optional
            Not used.
        sample_weight : (n,) array, optional
            A weight for each row.
        """
        check_is_fitted(self, "result_")
        values, P = self._checked(X, reset=False), self.lags_
        rows = complete_windows(values, P) + P
        if len(rows) < 2:
            raise InputError(f"A score needs two complete windows of {P + 1} rows or more.")
        weight = None if sample_weight is None else np.asarray(sample_weight)[rows]
        return float(r2_score(values[rows], self._one_step(values)[rows], sample_weight=weight))

    def _checked(self, X: ArrayLike, *, reset: bool) -> Floats:
        return validate_data(
            self,
            X,
            reset=reset,
            dtype=float,
            ensure_all_finite="allow-nan",
            ensure_min_samples=MIN_WINDOWS if reset else 1,
        )

    def _one_step(self, values: Floats) -> Floats:
        P, (n, N), process = self.lags_, values.shape, self.result_._predictor(None)
        padded = np.vstack([np.full((P, N), np.nan), values])
        padded = np.where(np.isnan(padded), self._means, padded) / process.scale
        from_past = np.tile(process.intercept, (n, 1))
        for lag, weights in enumerate(process.A, 1):
            from_past += padded[P - lag : P - lag + n] @ weights
        return process._solve_instantaneous(from_past) * process.scale
