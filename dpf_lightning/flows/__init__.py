"""Normalizing flows: densities with sample and log_prob."""
