"""Legendre transforms and figures."""
