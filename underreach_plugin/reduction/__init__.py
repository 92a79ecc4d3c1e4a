"""Order reductions, one a file. Each maps a `Zonotope` and a number of generators to a set."""
