"""Lp norms of the keys' net weights."""
