"""Files, caches and optional imports. No kernel may import these."""
