"""Parses a SELECT and splits it into its certain and its uncertain part. A pass that is unsure declines."""
