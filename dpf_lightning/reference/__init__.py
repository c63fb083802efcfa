"""Solvers that share no numerics with the flows."""
