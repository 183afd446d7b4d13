"""results."""

from . import summary
from .answers import Answers
from .views import sustained_contrast

__all__ = ["Answers", "summary", "sustained_contrast"]
