from . import exports as exports, metrics as metrics, plots as plots, report as report
from .backends.base import Backend as Backend, Solution as Solution
from .backends.choice import register_backend as register_backend
from .backends.conic import Conic as Conic
from .backends.multipliers.acyclicity import (
    Acyclicity as Acyclicity,
    LogDet as LogDet,
    MatrixExponential as MatrixExponential,
)
from .backends.multipliers.backend import Multipliers as Multipliers
from .backends.run import Run as Run
from .backends.subsets.backend import Subsets as Subsets
from .data.dataset import Dataset as Dataset
from .data.design import Design as Design
from .data.reader import read as read
from .errors import (
    BackendError as BackendError,
    FitWarning as FitWarning,
    FormulationError as FormulationError,
    InfeasibleError as InfeasibleError,
    InputError as InputError,
    UnboundedError as UnboundedError,
)
from .estimator import DagRegressor as DagRegressor
from .graph.graph import Graph as Graph
from .model.lasso.problem import ColumnForm as ColumnForm
from .model.terms.acyclic import Acyclic as Acyclic
from .model.terms.among import Among as Among
from .model.terms.base import (
    Constraint as Constraint,
    Penalty as Penalty,
    ProximalForm as ProximalForm,
    Score as Score,
)
from .model.terms.box import Bounds as Bounds, NonNegative as NonNegative
from .model.terms.budgets import MaxIncoming as MaxIncoming, Stable as Stable
from .model.terms.counting import (
    EdgeCount as EdgeCount,
    MaxCauses as MaxCauses,
    MaxEffects as MaxEffects,
)
from .model.terms.knowledge import (
    Forbid as Forbid,
    OnlyCause as OnlyCause,
    OnlyEffect as OnlyEffect,
    Require as Require,
    Tiers as Tiers,
)
from .model.terms.l1 import L1 as L1
from .model.terms.penalties import (
    AdaptiveL1 as AdaptiveL1,
    CloseTo as CloseTo,
    ElasticNet as ElasticNet,
    GroupLasso as GroupLasso,
    Ridge as Ridge,
)
from .model.terms.robust import AbsoluteDeviations as AbsoluteDeviations, Huber as Huber
from .model.terms.signs import DataSigns as DataSigns
from .model.terms.squares import (
    GaussianLikelihood as GaussianLikelihood,
    LeastSquares as LeastSquares,
    WeightedLeastSquares as WeightedLeastSquares,
)
from .model.terms.variables import Model as Model
from .problem import Problem as Problem
from .recipes.bootstrap import Bootstrap as Bootstrap, bootstrap as bootstrap
from .recipes.discovery import discover as discover
from .recipes.learn import learn as learn
from .recipes.presets import formulate as formulate
from .results.certificate import Certificate as Certificate
from .results.result import Result as Result, load as load
from .simulation import simulate as simulate

__version__: str
