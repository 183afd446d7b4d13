"""The two steps that turn a time series into rows that stand alone."""
