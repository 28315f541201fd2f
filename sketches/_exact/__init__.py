"""Statistics that are kept exactly: a total, the keys present, and the longest increasing subsequence."""
