"""Warnings of this package, so that each kind can be filtered on its own."""

__all__ = [
    "BridgedGapWarning",
    "ExtrapolationWarning",
    "IncompleteHistoryWarning",
    "ModelCheckWarning",
]


class IncompleteHistoryWarning(UserWarning):
    """Some rows lack exposure history, and the training mean stood in for it."""


class BridgedGapWarning(UserWarning):
    """Short gaps in an exposure series were bridged by the spline."""


class ExtrapolationWarning(UserWarning):
    """A result was asked for outside the exposure range that the data cover."""


class ModelCheckWarning(UserWarning):
    """A check of the fitted model failed, so its results may mislead. ``check()`` lists all."""
