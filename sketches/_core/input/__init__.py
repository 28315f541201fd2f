"""From users' items and weights to checked arrays of events."""
