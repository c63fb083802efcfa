"""The work behind each row of `run/plan.py`."""
