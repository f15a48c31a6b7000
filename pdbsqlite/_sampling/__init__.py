"""Chains, the worlds that they start from, and annealing."""
