"""Other ways in: PEP 249, SQLAlchemy, data frames and the loadable extension."""
