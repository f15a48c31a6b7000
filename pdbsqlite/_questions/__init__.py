"""Answers one question from start to finish, through all the layers below."""
