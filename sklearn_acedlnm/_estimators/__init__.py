"""The regressors: scikit-learn's contract, frames, names and messages."""
