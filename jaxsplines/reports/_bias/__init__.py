"""Temperature bias for tables: references, coefficient files, cycling and the summary."""
