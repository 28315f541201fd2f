"""The back ends of a window of the last N events."""
