"""The jobs of bench_tables.py on other private libraries. `make bench-peers` runs them."""
