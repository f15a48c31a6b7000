"""Turns samples into estimates with error bars, and decides when to stop."""
