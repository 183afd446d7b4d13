"""Two-stage analysis: what each site contributes, and the meta-regression that pools it."""
