"""common_basis."""

from .choice import Chooser, CommonForms

__all__ = ["Chooser", "CommonForms"]
