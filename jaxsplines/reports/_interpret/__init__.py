"""From a table as its user has it to the canonical columns in canonical units."""
