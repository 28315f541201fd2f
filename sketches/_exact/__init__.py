"""Statistics that are kept exactly: a total, and the longest increasing subsequence."""
