"""A run as a plan of attempts, and the machine that follows it."""
