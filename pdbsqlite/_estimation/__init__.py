"""Counts answer rows over worlds, puts error bars on the counts and decides when to stop; or answers exactly."""
