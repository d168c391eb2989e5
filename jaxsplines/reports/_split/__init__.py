"""From canonical columns to sorted, screened and gated profiles."""
