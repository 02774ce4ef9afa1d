"""The CVXPY variables that terms are written in."""

from collections.abc import Collection

import cvxpy as cp
import numpy as np

from cvxdag.core.arrays import Floats
from cvxdag.core.caching import cached_property
from cvxdag.data import Design
from cvxdag.errors import FormulationError
from cvxdag.model.terms.entries import Series, lag_number, series_index


class Model:
    """The ``m`` that every term receives. All matrices are [cause, effect].

    cvxdag makes it, and you need not.

    Parameters
    ----------
    design, fits_scale, offset, lifted, fixed, symbolic
        The data, and which of the attributes below are variables.

    Attributes
    ----------
    N, P, T : int
        The numbers of series, lags and complete windows.
    names : tuple of str
    design : Design
        The data, as its Gram matrix and its windows.
    scaled : (N·(P + 1), N) expression
        W stacked above A, with each target's column times its `precision`.
    precision : (N,) expression or array
        One over each noise's standard deviation under a likelihood, and ones otherwise.
    offset : (N,) expression or None
        The part of the intercept that centring the data does not supply. None where it is zero.
    lifted : (N, N) variable or None
        What stands for WWᵀ in the lifted relaxation. None in every other problem.
    fixed : (N·(P + 1), N) array or None
        The plain coefficients, where the model only serves to judge one point.
    touched : set of str
        ``"residual"``, ``"data"`` and ``"graph"`` are in it once a term has asked for them.
    symbolic : bool
        Whether the residual is `residual_variable`, tied to nothing, so that terms can be compiled.
    blocks : list of expressions
        The parts of `scaled`: one for W, and one for A if there are lags.
    """

    def __init__(
        self,
        design: Design,
        *,
        fits_scale: bool = False,
        offset: bool | Floats = False,
        lifted: bool = False,
        fixed: Floats | None = None,
        symbolic: bool = False,
    ) -> None:
        self.design, self.names = design, design.names
        self.N, self.P, self.T = N, P, _ = design.N, design.P, design.T
        self.fits_scale = self.likelihood = fits_scale
        self.fixed, self.symbolic = fixed, symbolic
        self.residual_variable = cp.Variable((self.T, N), name="residual")
        self.edge_variable = cp.Variable((design.D, N), name="edges")
        self.link_variable = cp.Variable((N, N), name="links")
        self.touched: set[str] = set()
        self.precision: cp.Expression = (
            cp.Variable(N, name="precision") if fits_scale else np.ones(N)
        )
        self.lifted = cp.Variable((N, N), symmetric=True, name="M") if lifted else None
        self.offset = None
        if isinstance(offset, np.ndarray):
            self.offset = cp.Constant(offset)
        elif offset:
            self.offset = cp.Variable(N, name="offset")
        if fixed is not None:
            self.scaled = cp.Constant(fixed)
            if fits_scale:
                self.scaled = self.scaled @ cp.diag(self.precision)
            blocks = [self.scaled[:N], *([self.scaled[N:]] if P else [])]
        else:
            prefix = "scaled_" if fits_scale else ""
            blocks = [cp.Variable((N, N), name=f"{prefix}W")]
            blocks += [cp.Variable((N * P, N), name=f"{prefix}A")] if P else []
            self.scaled = cp.vstack(blocks) if P else blocks[0]
        self.blocks = blocks

    def _variables(self, touched: Collection[str]) -> list[cp.Expression]:
        """Return the expressions that a term can be written in, in one order for all models."""
        found = [self.scaled, *self.blocks, self.edge_variable, self.link_variable]
        found += [self.precision] if self.fits_scale else []
        return [*found, self.residual] if "residual" in touched else found

    def _refuse_likelihood(self, name: str) -> None:
        if self.fits_scale:
            raise FormulationError(
                f"m.{name} is not available beside a likelihood, which is convex only in m.scaled "
                "(each target's coefficients times its m.precision)"
            )

    @property
    def W(self) -> cp.Expression:
        """The instantaneous effects, (N, N)."""
        self._refuse_likelihood("W")
        return self.blocks[0]

    @property
    def A(self) -> cp.Expression:
        """The lagged effects, (N·P, N), with lag 1 on top."""
        self._refuse_likelihood("A")
        if not self.P:
            raise FormulationError("m.A does not exist, because the problem has no lags")
        return self.blocks[1]

    @property
    def B(self) -> cp.Expression:
        """W stacked above A, (N·(P + 1), N)."""
        self._refuse_likelihood("B")
        return self.scaled

    @property
    def edges(self) -> cp.Expression:
        """Like `B`, (N·(P + 1), N): 1 where a weight is not zero, and 0 elsewhere.

        An objective may only rise with it, and a constraint may only limit it from above.
        """
        self.touched.add("graph")
        return self.edge_variable

    @property
    def links(self) -> cp.Expression:
        """(N, N): 1 where a series has an edge to another, at any lag, and 0 on the diagonal.

        It follows the same rule as `edges`.
        """
        self.touched.add("graph")
        return self.link_variable

    @property
    def residual(self) -> cp.Expression:
        """What the model leaves unexplained, (T, N), after the intercept if there is one."""
        self._refuse_likelihood("residual")
        self.touched.add("residual")
        return self.residual_variable if self.symbolic else self._residual

    @property
    def data(self) -> Floats:
        """The values to be explained, (T, N): the last row of each window, not centred."""
        self.touched.add("data")
        return self.rows[:, : self.N] + self.design.mean[: self.N] / self.design.scale

    @property
    def prediction(self) -> cp.Expression:
        """The intercept plus what the causes contribute, (T, N). It is ``data − residual``."""
        self._refuse_likelihood("prediction")
        return cp.Constant(self.data) - self.residual

    @cached_property
    def rows(self) -> Floats:
        """The centred windows, (T, N·(P + 1)), as from `Design.rows`."""
        return self.design.rows()

    @cached_property
    def _residual(self) -> cp.Expression:
        rows = self.rows
        residual = rows[:, : self.N] - rows @ self.scaled
        if self.offset is None:
            return residual
        return residual - np.ones((self.T, 1)) @ cp.reshape(self.offset, (1, self.N), order="C")

    def index(self, series: Series) -> int:
        """Return the position of a series given by name or by position.

        Parameters
        ----------
        series : str or int
        """
        return series_index(series, self.names)

    def lag(self, lag: int) -> cp.Expression:
        """Return the (N, N) effects at one lag. Lag 0 is W.

        Parameters
        ----------
        lag : int
            From 0 to P.
        """
        lag = lag_number(lag, self.P)
        return self.A[(lag - 1) * self.N : lag * self.N] if lag else self.W

    def edge(self, cause: Series, effect: Series, lag: int = 0) -> cp.Expression:
        """Return the weight of one edge.

        Parameters
        ----------
        cause, effect : str or int
            Names or positions.
        lag : int
            From 0 to P.
        """
        return self.lag(lag)[self.index(cause), self.index(effect)]

    def coefficients(self) -> Floats:
        """Return the values (N·(P + 1), N) of W stacked above A, after a CVXPY solve."""
        precision = self.precision.value if self.fits_scale else self.precision
        return np.asarray(self.scaled.value, dtype=np.float64) / precision
