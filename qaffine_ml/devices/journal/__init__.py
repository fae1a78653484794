"""A file of the jobs sent and the results received, so that nothing is paid for twice."""
