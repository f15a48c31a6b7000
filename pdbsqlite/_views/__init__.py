"""Maintained views. docs/views.md says how they behave, and docs/format.md what they store."""
