"""B-splines and exact integrals."""
