"""Turning torch code that treats each point alone into one loop in C."""
