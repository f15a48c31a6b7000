"""Which facts an answer depends on, and by how much."""
