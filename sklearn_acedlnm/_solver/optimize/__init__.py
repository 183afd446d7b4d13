"""Fit a model from one start: Newton steps on the coefficients, inside steps on the lambdas.

The inner iteration finds the mode of the penalized likelihood at given smoothing parameters. The
outer one moves those parameters to the maximum of LAML, the Laplace approximate marginal
likelihood (Wood, Pya and Säfken 2016). In the order in which a fit meets the files:

- `parameters` lays out the vector that the outer iteration moves;
- `penalized_model` assembles the blocks' likelihood, penalties and spheres;
- `pilot`, `process_start` and `component_start` give every parameter a starting value and limits;
- `problem` is the assembled model with its pilot fit, which is what the search is given;
- `mode` is the inner iteration;
- `laml` evaluates LAML at a mode, with its gradient and curvature;
- `ascent` is the outer iteration, which takes or rejects the steps of `proposal`;
- `quadratic` has the textbook operations on a quadratic model that `proposal` needs.
"""

from .ascent import Ascent
from .laml import Evaluation
from .parameters import PSI, Guess
from .penalized_model import LagBlocks
from .pilot import START_DF, log_lambda_for
from .problem import Problem, Start

__all__ = [
    "PSI",
    "START_DF",
    "Ascent",
    "Evaluation",
    "Guess",
    "LagBlocks",
    "Problem",
    "Start",
    "log_lambda_for",
]
