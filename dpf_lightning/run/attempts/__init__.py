"""The work that `run/plan.py` asks for."""
