"""From the rows of a table to sorted, screened profiles."""
