"""How factors make a coefficient, and the objective that the solvers minimise."""
