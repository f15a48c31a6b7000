"""Uncertain numbers: each row's field has a distribution of a named family."""
