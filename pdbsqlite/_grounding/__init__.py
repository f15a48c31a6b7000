"""Turns the declared model into a factor graph, and keeps it until the data changes."""
