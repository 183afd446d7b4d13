"""The terms of an exposure's history.

They build on `lag`. Their basis is a `form`, and once fitted they are an `exposure_term`: `ace`,
`cross_basis`, `distributed_lag`, `moving_average` and `mixture`, each with any `modifier`.
`adaptive_surface` is the default form of a cross-basis. Any cross-basis sums its design from
`lagged_functions`.
"""

__all__ = [
    "ace",
    "adaptive_surface",
    "cross_basis",
    "distributed_lag",
    "exposure_term",
    "form",
    "lag",
    "lagged_functions",
    "mixture",
    "modifier",
    "moving_average",
]
