"""The public calls, in Python and in SQL. They check arguments and call down."""
