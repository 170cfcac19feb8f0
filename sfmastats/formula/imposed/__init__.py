"""What is imposed on the frontier: shapes, constraints, bounds and priors."""
