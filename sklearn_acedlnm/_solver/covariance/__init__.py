"""What the mode says of uncertainty: the covariance of the coefficients, and degrees of freedom.

- `blocked` stores a covariance in the block structure of the information;
- `degrees_of_freedom` counts what the fit has used, and finds the aliased coefficients;
- `sandwich` is the covariance that allows for serial correlation;
- `bartlett` adds up the products of rows that are near in time;
- `innovations` gives the rows' terms of the score, which the sandwich and the checks multiply.
"""

from .bartlett import bartlett_gram
from .blocked import Covariance
from .degrees_of_freedom import aliased, degrees_of_freedom
from .innovations import score_terms
from .sandwich import BANDWIDTH, LEAST_WINDOWS, sandwich_covariance

__all__ = [
    "BANDWIDTH",
    "LEAST_WINDOWS",
    "Covariance",
    "aliased",
    "bartlett_gram",
    "degrees_of_freedom",
    "sandwich_covariance",
    "score_terms",
]
