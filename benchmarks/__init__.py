"""Full-size accuracy runs and timings. Run one with `python -m benchmarks.NAME`."""
