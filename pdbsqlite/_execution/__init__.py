"""Runs stretches of sampling on threads, processes or a cluster of machines."""
