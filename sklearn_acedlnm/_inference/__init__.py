"""What follows from a fitted model's coefficients and their covariance."""
