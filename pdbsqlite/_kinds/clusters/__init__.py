"""Uncertain clusters: a column that groups a table's rows. Its variables live in a space of their own."""
