"""Compiles a SELECT into a circuit over the variables. Queries and factors both use it."""
