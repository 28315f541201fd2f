"""Counting distinct keys, with deletions or without."""
