"""The screen: many starts for one lag term, on a model in which a start costs little to follow.

The term's values at the rows are F = f(D a). D holds the lag integrals, the unit vector a the
coefficients of the lag weights w, and f is a spline with coefficients c. Around a fit of the whole
model, the screen goes as follows.

1. Take the log-likelihood as quadratic in the linear predictor, with working weights W. Hold the
   smoothing parameters of the other terms, and profile out their coefficients. What is left is a
   quadratic in F with precision W - WS, where S is the smoother matrix of those terms
   (`term_screen.screens_at`).
2. WS has a row and a column for each row of the data. Replace it by GG', where G has a few columns
   (`nystrom`). The log-likelihood is then, for a vector b,

       l(a, c) = b'F - F'(W - GG')F / 2.

   This is a single-index model (`single_index`). A pass over its rows touches no other term.
3. Choose starting values of a (`starting_weights`).
4. From each, maximize this model's LAML over a, c and their two smoothing parameters
   (`compiled_ascent`, with the passes over the rows in `derivatives` and the algebra in `steps`).
5. Collect the distinct maxima, and try more starts where there seem to be more (`multistart`).
6. Put a promising maximum into the whole model, and let the other terms make way for it
   (`term_screen.start_at`). The whole model's ascent begins there.

The screen's LAML lacks a constant, so only its differences mean anything: they predict those of the
whole model. It chooses where ascents begin, and no estimate that is reported comes from it.
"""

from .multistart import Multistart
from .single_index import SingleIndexModel, TermEstimate
from .starting_weights import starting_weights
from .term_screen import TermScreen, screens_at, start_at

__all__ = [
    "Multistart",
    "SingleIndexModel",
    "TermEstimate",
    "TermScreen",
    "screens_at",
    "start_at",
    "starting_weights",
]
