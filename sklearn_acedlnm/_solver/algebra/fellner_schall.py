"""The Fellner-Schall update of a smoothing parameter.

Let ``H`` be the information, ``S = sum_j lambda_j S_j`` the penalty and ``beta`` the mode. If ``H``
is taken not to change with lambda, the slope of LAML is

    d LAML / d log lambda_j = (df_j - roughness_j) / 2,
    df_j        = lambda_j tr(S^- S_j) - lambda_j tr((H + S)^-1 S_j),
    roughness_j = lambda_j beta' S_j beta.

``df_j`` is the effective degrees of freedom that the data leave in the directions that ``S_j``
penalizes. Holding ``df_j`` and ``beta`` fixed, the slope vanishes once ``lambda_j`` is multiplied
by ``df_j / roughness_j``. That is the update. It goes uphill and needs no second derivative.

Wood and Fasiolo (2017), Biometrics 73, 1071-1081.
"""

from typing import TypeVar

import numpy as np

from ..._common.aliases import Array
from ..._jit import subroutine

_Values = TypeVar("_Values", float, Array)


@subroutine
def fellner_schall_step(df: _Values, roughness: _Values) -> _Values:
    """Return the change in log lambda, for one penalty or for an array of them.

    Both arguments must be positive. The caller limits the length of the step.
    """
    return np.log(df / roughness)
