"""The sqlite3 module's interface, on a connection of ours."""
