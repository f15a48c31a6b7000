"""Turns changes of variables into answer rows coming and going: naive, delta or compiled."""
