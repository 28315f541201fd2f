"""Cells to events: keys, numbers and times, each read from its own text alone."""
