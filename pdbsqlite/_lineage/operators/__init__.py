"""One rule for each operator of SQL, from the lineage of its inputs to its own."""
