"""Compiling, hashing and field arithmetic for the inner loops."""
