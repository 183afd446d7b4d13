"""The terms that have no lags.

`linear`, `factor`, `smooth`, `cyclic`, `tensor` and `spatial` build on `covariate`, and
`random_curves` gives each level its own copy of one. `strata` and `autoregressive` have no
coefficients; the solver eliminates them.
"""

__all__ = [
    "autoregressive",
    "covariate",
    "cyclic",
    "factor",
    "linear",
    "random_curves",
    "smooth",
    "spatial",
    "strata",
    "tensor",
]
