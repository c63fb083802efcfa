"""Full-size accuracy runs and timings. `python -m benchmarks` runs them all."""
