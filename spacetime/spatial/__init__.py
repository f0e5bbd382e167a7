"""Products and solves in space, on blocks of n unknowns × k lanes. Each lane is one subdomain."""
