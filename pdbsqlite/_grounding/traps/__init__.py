"""Warns of models that are valid and almost surely not what was meant."""
