"""Multivariate random-effects meta-regression, on arrays. It knows nothing of lags or curves.

Site i has k true coefficients theta_i, which scatter about a regression on its moderators x_i.
It estimates them with a covariance S_i that counts as known:

    theta_i = B' x_i + u_i,       u_i ~ N(0, Psi)
    estimate_i = theta_i + e_i,   e_i ~ N(0, S_i)

(Gasparrini, Armstrong and Kenward 2012, Statistics in Medicine 31:3821). In the code Psi is
``between``, and the x_i are the rows of ``design``, each with p entries of which the first is
one. B is held as one vector ``coef``: the k intercepts, then the k slopes of each moderator.

- `estimates`: the estimate_i and S_i, in a form that lets a site see only part of theta_i.
- `moderators`: the x_i.
- `likelihood`: B, the BLUPs and the restricted likelihood at a given Psi; and Cochran's test.
- `reml`: the search for Psi.
- `uncertainty`: the errors of B and of the BLUPs, given that Psi was estimated.
- `regression`: the public `meta_regression`.
"""

from .estimates import SiteEstimates
from .likelihood import GlsFit, Heterogeneity, cochran_test
from .moderators import Moderators, ModeratorTable, as_frame
from .regression import MetaRegressionResult, meta_regression
from .reml import RemlFit, reml
from .uncertainty import Distribution, PooledCoefficients

__all__ = [
    "Distribution",
    "GlsFit",
    "Heterogeneity",
    "MetaRegressionResult",
    "ModeratorTable",
    "Moderators",
    "PooledCoefficients",
    "RemlFit",
    "SiteEstimates",
    "as_frame",
    "cochran_test",
    "meta_regression",
    "reml",
]
