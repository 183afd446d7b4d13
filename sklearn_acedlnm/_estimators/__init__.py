"""The estimators: scikit-learn's contract, around the design, the solver and the results.

`base` has `LagEstimator`, which turns each function of `_results` into a method. `regressor` is the
last step of a pipeline, and `ace`, `dlm`, `drf` and `gam` each preset one lag term in it. It turns
its parameters into a design and settings, calls `_fitting`, and adopts the estimate. `lag_model`
builds the whole pipeline from a raw frame, with the trend and cycles of `adjustment`. `two_stage`
fits any of these site by site, and pools them.

`refits` holds the results that fit a model again, to the data of `placebo_shifts` or with the
terms of `sensitivity_models`, and ask each fit a `ratio_question`.
 `parameters` names the types of the estimators' parameters, and
`term_parameters` makes the settings of terms into parameters too.
"""

from .ace import AceDLNMRegressor
from .base import LagEstimator
from .dlm import DLMRegressor
from .drf import DRFDLNMRegressor
from .gam import GAMRegressor
from .lag_model import LagModel
from .pooled import PooledEstimator
from .small_area import SmallAreaModel
from .two_stage import TwoStageModel

__all__ = [
    "AceDLNMRegressor",
    "DLMRegressor",
    "DRFDLNMRegressor",
    "GAMRegressor",
    "LagEstimator",
    "LagModel",
    "PooledEstimator",
    "SmallAreaModel",
    "TwoStageModel",
]
