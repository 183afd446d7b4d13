"""Terms: each is a basis, its penalties and a rule for prediction."""

from .ace import Ace, AceForm
from .autoregressive import Autoregression, Autoregressive, ProcessTerm, autoregressive_path
from .base import Estimates, FittedTerm, Sample, Term
from .basis import BasisTerm, level_rows
from .basis_functions import FittedBasis, SplineFunctions
from .blocks import (
    MANY_ROWS,
    Block,
    CurveBlock,
    DenseBlock,
    IndexBlock,
    LagBlock,
    ProcessBlock,
    SplineBlock,
    StrataBlock,
    intercept_block,
)
from .chosen_bases import (
    BSpline,
    NaturalSpline,
    Polynomial,
    Steps,
    Threshold,
    Unconstrained,
    UnreachedBasisError,
    log_knots,
)
from .covariate import Covariate, CovariateTerm
from .cross_basis import MAX_MARGIN, CrossBasis, CrossBasisForm
from .cyclic import PERIOD_DAYS, Cyclic
from .distributed_lag import DistributedLag, LinearLagForm, lag_matrix
from .factor import Factor, LevelBasis, RandomEffect
from .lag import ExposureTerm, Form, LagTerm, SingleIndexForm
from .linear import Linear, LinearBasis
from .linearization import Linearization, total
from .moving_average import AverageForm, MovingAverage
from .smooth import Smooth
from .spline import SplineBasis, UnpenalizedBasis
from .strata import Strata, StrataTerm
from .tensor import Tensor, TensorBasis

__all__ = [
    "Ace",
    "AceForm",
    "Autoregression",
    "Autoregressive",
    "AverageForm",
    "BSpline",
    "BasisTerm",
    "Block",
    "Covariate",
    "CovariateTerm",
    "CrossBasis",
    "CrossBasisForm",
    "CurveBlock",
    "Cyclic",
    "DenseBlock",
    "DistributedLag",
    "Estimates",
    "ExposureTerm",
    "Factor",
    "FittedBasis",
    "FittedTerm",
    "Form",
    "IndexBlock",
    "LagBlock",
    "LagTerm",
    "LevelBasis",
    "Linear",
    "LinearBasis",
    "LinearLagForm",
    "Linearization",
    "MANY_ROWS",
    "MAX_MARGIN",
    "MovingAverage",
    "NaturalSpline",
    "PERIOD_DAYS",
    "Polynomial",
    "ProcessBlock",
    "ProcessTerm",
    "RandomEffect",
    "Sample",
    "SingleIndexForm",
    "Smooth",
    "SplineBasis",
    "SplineBlock",
    "SplineFunctions",
    "Steps",
    "Strata",
    "StrataBlock",
    "StrataTerm",
    "Tensor",
    "TensorBasis",
    "Term",
    "Threshold",
    "Unconstrained",
    "UnpenalizedBasis",
    "UnreachedBasisError",
    "autoregressive_path",
    "intercept_block",
    "lag_matrix",
    "level_rows",
    "log_knots",
    "total",
]
