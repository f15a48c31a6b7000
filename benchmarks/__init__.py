"""Run with `python -m benchmarks`. Every figure is a ratio of two things measured in one run, through the public SQL."""
