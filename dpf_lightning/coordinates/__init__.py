"""Kinds of coordinate, and the space that they make together."""
