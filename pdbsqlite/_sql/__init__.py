"""SQL as text and as syntax, and reading from a connection. Nothing here knows what is uncertain."""
