"""Readers for the files that people bring, and the tables made from them."""
