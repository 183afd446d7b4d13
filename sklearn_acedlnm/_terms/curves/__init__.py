"""The bases of a curve in one variable.

`spline` has those of a smooth curve. `chosen_bases` has the settings of the unpenalized ones that
users choose, `basis_functions` those bases with their knots fixed, and `periodic_bases` their
cyclic forms. `ramps` and `dose_curve` lie on the `even_scale` of an exposure.
"""

__all__ = [
    "basis_functions",
    "chosen_bases",
    "dose_curve",
    "even_scale",
    "periodic_bases",
    "ramps",
    "spline",
]
