"""Fits the weights of features that read a cluster column."""
