"""Whole tasks, built on the public calls alone."""
