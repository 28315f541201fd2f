"""Times, durations and schedules of windows, for the library, the readers and Spark alike."""
