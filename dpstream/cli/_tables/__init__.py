"""`dpstream table`, and `dpstream replay --by`."""
