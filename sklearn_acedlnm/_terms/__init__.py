"""Terms: each is a basis, its penalties and a rule for prediction.

A `Term` is what the user asks for. From the rows it learns a `FittedTerm` (both in `base`), which
gives the solver plain arrays (`blocks`), and gives results its effect with a Jacobian
(`linearization`), in the rows as they are or in another `version` of the data. Most fitted terms
are a `Basis` at each level of ``by`` (`basis`).

- Covariates build on `covariate`: `linear`, `factor`, `smooth`, `cyclic` and `tensor`.
- Lag terms build on `lag`. Their basis is a `form`, and once fitted they are an `exposure_term`:
  `ace`, `cross_basis`, `distributed_lag`, `moving_average` and `mixture`, each with any `modifier`.
- `adaptive_surface` is the default form of a cross-basis. It is built from `ramps` on the
  `even_scale` of the exposure, and its variances have the prior of `sd_prior`. Any
  cross-basis sums its design from `lagged_functions`.
- `strata` and `autoregressive` have no coefficients; the solver eliminates them.
- `spline` has the bases of a curve. `chosen_bases` has the settings of the unpenalized ones that
  users choose, and `basis_functions` those bases with their knots fixed.
"""

from . import sd_prior
from .ace import Ace, AceForm
from .adaptive_surface import AdaptiveSurface, lag_parts
from .autoregressive import Autoregression, Autoregressive, ProcessTerm, autoregressive_path
from .base import Estimates, FittedTerm, Reach, Sample, Term, Variable
from .basis import Basis, BasisTerm, level_rows
from .basis_functions import FittedBasis, SplineFunctions
from .blocks import (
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
from .chosen_bases import (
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
from .covariate import Covariate, CovariateTerm
from .cross_basis import CrossBasis, CrossBasisForm
from .cyclic import PERIOD_DAYS, Cyclic
from .distributed_lag import DistributedLag, LinearLagForm, lag_matrix
from .exposure_term import ExposureTerm
from .factor import Factor, LevelBasis, RandomEffect
from .form import Form, SingleIndexForm
from .lag import LagTerm
from .lagged_functions import lagged_functions
from .linear import Linear, LinearBasis
from .linearization import Linearization, total
from .mixture import Mixture, MixtureTerm
from .modifier import FEWEST_BENDS, Modifier
from .moving_average import AverageForm, MovingAverage
from .periodic_bases import Harmonics
from .ramps import ExposurePart, exposure_parts
from .random_curves import RandomCurves
from .smooth import Smooth
from .spatial import Spatial
from .spline import MAX_MARGIN, SplineBasis, UnpenalizedBasis
from .strata import InterceptsTerm, Strata, StrataTerm
from .tensor import Tensor, TensorBasis
from .version import Version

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
