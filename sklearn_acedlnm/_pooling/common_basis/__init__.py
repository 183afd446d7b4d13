"""Choose the common forms, in which every site is refitted, from the sites' own fits.

`requests` settles which lag terms are pooled, and refuses those that cannot be. `choice` gives each
an unpenalized form with its knots. `index_start` finds the lag weights and the curve about which
an `Ace` is first linearized.
"""

from .choice import CommonForms, FormChooser
from .requests import AS_ASKED, check_requests, common_requests

__all__ = ["AS_ASKED", "CommonForms", "FormChooser", "check_requests", "common_requests"]
