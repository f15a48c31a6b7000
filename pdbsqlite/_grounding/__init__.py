"""Runs the certain part of factors and queries in SQLite, and leaves flat arrays."""
