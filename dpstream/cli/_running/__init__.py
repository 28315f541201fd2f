"""What every command that reads a log does: take its turn, resume, feed, show progress, or only look."""
