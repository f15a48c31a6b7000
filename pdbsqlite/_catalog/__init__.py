"""Declarations and weights, kept in the user's database. docs/format.md describes the tables."""
