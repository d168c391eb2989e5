"""What headings, units, numbers and times mean, and the records of a table."""
