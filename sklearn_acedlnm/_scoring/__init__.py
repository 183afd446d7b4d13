"""Judging models by their predictions: `compare` on rows and folds, and `backtest` on forecasts."""

__all__ = ["backtest", "compare"]
