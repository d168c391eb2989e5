"""Readers of the files that assimilation systems keep: IODA, GSI diagnostics and ODB-2."""
