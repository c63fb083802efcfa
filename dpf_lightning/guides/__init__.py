"""Particles that a flow guides backwards, or a left function steers forwards."""
