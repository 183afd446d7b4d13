"""Terms: each is a basis, its penalties and a rule for prediction.

`core` has their protocol, `curves` the bases that they share, and `covariates` and `lags` one file
for each term.
"""

from .core import sd_prior
from .core.base import Estimates, FittedTerm, Reach, Sample, Term, Variable
from .core.basis import Basis, BasisTerm, level_rows
from .core.blocks import (
    MANY_ROWS,
    Block,
    CurveBlock,
    DenseBlock,
    IndexBlock,
    LagBlock,
    ProcessBlock,
    Role,
    SplineBlock,
    StrataBlock,
    intercept_block,
    of_kind,
)
from .core.linearization import Linearization, total
from .core.version import Version
from .covariates.autoregressive import (
    Autoregression,
    Autoregressive,
    ProcessTerm,
    autoregressive_path,
)
from .covariates.covariate import Covariate, CovariateTerm
from .covariates.cyclic import PERIOD_DAYS, Cyclic
from .covariates.factor import Factor, LevelBasis, RandomEffect
from .covariates.linear import Linear, LinearBasis
from .covariates.random_curves import RandomCurves
from .covariates.smooth import Smooth
from .covariates.spatial import Spatial
from .covariates.strata import InterceptsTerm, Strata, StrataTerm
from .covariates.tensor import Tensor, TensorBasis
from .curves.basis_functions import FittedBasis, SplineFunctions
from .curves.chosen_bases import (
    BSpline,
    ChosenBasis,
    NaturalSpline,
    Polynomial,
    Steps,
    Threshold,
    Unconstrained,
    UnreachedBasisError,
    log_knots,
)
from .curves.periodic_bases import Harmonics
from .curves.ramps import ExposurePart, exposure_parts
from .curves.spline import MAX_MARGIN, SplineBasis, UnpenalizedBasis
from .lags.ace import Ace, AceForm
from .lags.adaptive_surface import AdaptiveSurface, lag_parts
from .lags.cross_basis import CrossBasis, CrossBasisForm
from .lags.distributed_lag import DistributedLag, LinearLagForm, lag_matrix
from .lags.exposure_term import ExposureTerm
from .lags.form import Form, SingleIndexForm
from .lags.lag import LagTerm
from .lags.lagged_functions import lagged_functions
from .lags.mixture import Mixture, MixtureTerm
from .lags.modifier import FEWEST_BENDS, Modifier
from .lags.moving_average import AverageForm, MovingAverage

__all__ = [
    "Ace",
    "AceForm",
    "AdaptiveSurface",
    "Autoregression",
    "Autoregressive",
    "AverageForm",
    "BSpline",
    "Basis",
    "BasisTerm",
    "Block",
    "ChosenBasis",
    "Covariate",
    "CovariateTerm",
    "CrossBasis",
    "CrossBasisForm",
    "CurveBlock",
    "Cyclic",
    "DenseBlock",
    "DistributedLag",
    "Estimates",
    "ExposurePart",
    "ExposureTerm",
    "FEWEST_BENDS",
    "Factor",
    "FittedBasis",
    "FittedTerm",
    "Form",
    "Harmonics",
    "IndexBlock",
    "InterceptsTerm",
    "LagBlock",
    "LagTerm",
    "LevelBasis",
    "Linear",
    "LinearBasis",
    "LinearLagForm",
    "Linearization",
    "MANY_ROWS",
    "MAX_MARGIN",
    "Mixture",
    "MixtureTerm",
    "Modifier",
    "MovingAverage",
    "NaturalSpline",
    "PERIOD_DAYS",
    "Polynomial",
    "ProcessBlock",
    "ProcessTerm",
    "RandomCurves",
    "RandomEffect",
    "Role",
    "Reach",
    "Sample",
    "SingleIndexForm",
    "Smooth",
    "SplineBasis",
    "SplineBlock",
    "SplineFunctions",
    "Steps",
    "Spatial",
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
    "Variable",
    "Version",
    "autoregressive_path",
    "intercept_block",
    "of_kind",
    "lag_matrix",
    "lag_parts",
    "exposure_parts",
    "lagged_functions",
    "level_rows",
    "log_knots",
    "sd_prior",
    "total",
]
