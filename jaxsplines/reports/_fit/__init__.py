"""Fitting the joint estimator's parameters, and the file that holds them."""
