"""Bytes to tables and back, with one home for each format."""
