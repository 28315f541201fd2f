"""Kafka topics: where one is, how far it has been read, and its messages as rows."""
