"""Bias coefficients, and their three formats."""
