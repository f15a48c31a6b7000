"""Walks between the worlds of a graph, and solves the parts of it that are narrow enough."""
