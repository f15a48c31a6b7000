"""Fits the weights of features to labelled rows."""
