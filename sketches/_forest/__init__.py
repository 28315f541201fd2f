"""The weight of a minimum spanning forest of a stream of edges."""
