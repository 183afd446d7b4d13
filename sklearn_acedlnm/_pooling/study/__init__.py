"""A two-stage analysis: `analysis` has its steps, and `findings` all that is saved of it."""

from .analysis import StudyPlan, fit_study
from .findings import PooledExposure, TwoStageStudy

__all__ = ["PooledExposure", "StudyPlan", "TwoStageStudy", "fit_study"]
