"""Flows conditioned on time, trained over the whole interval."""
