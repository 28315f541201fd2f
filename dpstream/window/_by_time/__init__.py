"""The back ends of a window over a span of time."""
