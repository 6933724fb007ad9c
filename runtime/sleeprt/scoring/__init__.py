"""Human scoring, and how results compare with it."""
