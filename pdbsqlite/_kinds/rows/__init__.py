"""Uncertain rows: each exists or not, and rows with an equal key exclude each other."""
