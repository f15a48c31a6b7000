"""What every kind of variable offers, and how variables are read from tables and written to copies of them."""
