"""Uncertain columns: each row's field takes one value of its domain."""
