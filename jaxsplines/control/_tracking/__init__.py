"""Tracking by Riccati sweeps: one for a linear model, and repeated ones for any other."""
