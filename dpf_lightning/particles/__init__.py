"""Particles that diffuse, and plain clones."""
