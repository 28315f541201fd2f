"""Reading that goes on: topics, and files that grow, are rotated or appear in a folder."""
