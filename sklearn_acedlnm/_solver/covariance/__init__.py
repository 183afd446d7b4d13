"""What the mode says of uncertainty: the covariance of the coefficients, and degrees of freedom.

- `blocked` stores a covariance in the block structure of the information;
- `degrees_of_freedom` counts what the fit has used, and finds the aliased coefficients;
- `sandwich` is the covariance that allows for serial correlation;
- `bartlett` adds up the products of rows that are near in time, and `bandwidth` says how near;
- `shared_shocks` weighs the evidence that several series share their shocks. `over_series` then
  sums their scores, and `shared_prior` adds up the biases of their penalties;
- `innovations` gives the rows' terms of the score, which the sandwich and the checks multiply.
"""

from .bandwidth import BANDWIDTH, LEAST_WINDOWS
from .bartlett import bartlett_gram
from .blocked import Covariance
from .degrees_of_freedom import aliased, degrees_of_freedom
from .innovations import score_terms
from .sandwich import sandwich_covariance, score_covariance
from .shared_shocks import shared_weight

__all__ = [
    "BANDWIDTH",
    "LEAST_WINDOWS",
    "Covariance",
    "aliased",
    "bartlett_gram",
    "degrees_of_freedom",
    "sandwich_covariance",
    "score_covariance",
    "score_terms",
    "shared_weight",
]
