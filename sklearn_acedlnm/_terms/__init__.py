"""Terms: each is a basis, its penalties and a rule for prediction."""
