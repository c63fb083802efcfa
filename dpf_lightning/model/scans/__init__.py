"""Scans of a plugin's functions: in x for bends, and in t for its protocol."""
