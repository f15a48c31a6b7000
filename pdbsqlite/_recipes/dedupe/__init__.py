"""Finds the records that describe one entity. It uses the engine only through the public calls."""
