"""Choose the common forms, in which every site's effect is estimated, from the sites' own fits.

`requests` settles which lag terms are pooled, and refuses those that cannot be. `choice` gives each
a form with its knots, and `priors` gives the prior of that form's coefficients. An `Ace` is not
linear in its coefficients: `indices` linearizes it, at first where `index_start` says.
"""

from .choice import CommonForms, FormChooser, selections
from .indices import adaptive_forms, relinearized_forms
from .priors import FormPrior, form_prior
from .requests import (
    AS_ASKED,
    basis_in_units,
    candidate_requests,
    check_requests,
    has_penalized_curve,
)

__all__ = [
    "AS_ASKED",
    "CommonForms",
    "FormChooser",
    "FormPrior",
    "adaptive_forms",
    "basis_in_units",
    "candidate_requests",
    "check_requests",
    "form_prior",
    "has_penalized_curve",
    "relinearized_forms",
    "selections",
]
