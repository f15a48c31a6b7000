"""Worlds of uncertain numbers: drawn directly, or by many chains at once."""
