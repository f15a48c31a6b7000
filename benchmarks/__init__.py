"""Run with `python -m benchmarks`. Each figure is a ratio of two things measured in one run, through the public SQL."""
