"""Many files in, a result for each out, with few of them in memory at once."""
