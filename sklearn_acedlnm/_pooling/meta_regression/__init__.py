"""Multivariate random-effects meta-regression, on arrays. It knows nothing of lags or curves.

Site i has k true coefficients theta_i, which scatter about a regression on its moderators x_i.
It estimates them with a covariance S_i that counts as known:

    theta_i = B' x_i + u_i,       u_i ~ N(0, Psi)
    estimate_i = theta_i + e_i,   e_i ~ N(0, S_i)

(Gasparrini, Armstrong and Kenward 2012, Statistics in Medicine 31:3821). In the code Psi is
``between``, and the x_i are the rows of ``design``, each with p entries of which the first is
one. B is held as one vector ``coef``: the k intercepts, then the k slopes of each moderator.

With nested levels, such as cities within states, u_i is a sum of one effect for each level l. The
sites of a unit share that effect, and its covariance is Psi_l (Sera, Armstrong, Blangiardo and
Gasparrini 2019, Statistics in Medicine 38:5429). A site is then any row of estimates.

- `estimates`: the estimate_i and S_i, in a form that lets a site see only part of theta_i.
- `moderators`: the x_i.
- `levels`: the units of each level.
- `heterogeneity`: Cochran's Q and I².
- `gaussian`: B, the BLUPs and the likelihood at given variances, for any structure between sites.
- `nested`: the structure of nested levels; `derivatives`: the likelihood's, in their Psi_l.
- `search`: REML for unstructured Psi_l; `reml`: for one Psi that is a sum of components.
- `uncertainty`: what is kept of a fit; `corrections`: its errors, given that Psi was estimated.
- `inputs`, `regression`: the public `meta_regression`, and the checks of its arguments.
"""

from .corrections import scatter_covariance, with_reml_errors
from .derivatives import deviance_gradient
from .estimates import SiteEstimates
from .gaussian import Departures, GaussianFit, by_moderator
from .heterogeneity import Heterogeneity, cochran_test
from .levels import NestingLevel, level_dfs, read_levels
from .moderators import Moderators, ModeratorTable, as_frame
from .nested import NestedDepartures, NestedGaussian
from .regression import MetaRegressionResult, meta_regression
from .reml import reml
from .search import nested_reml
from .uncertainty import Distribution, PooledCoefficients

__all__ = [
    "Departures",
    "Distribution",
    "GaussianFit",
    "Heterogeneity",
    "NestingLevel",
    "MetaRegressionResult",
    "ModeratorTable",
    "Moderators",
    "NestedDepartures",
    "NestedGaussian",
    "PooledCoefficients",
    "SiteEstimates",
    "as_frame",
    "by_moderator",
    "cochran_test",
    "deviance_gradient",
    "level_dfs",
    "meta_regression",
    "nested_reml",
    "read_levels",
    "reml",
    "scatter_covariance",
    "with_reml_errors",
]
