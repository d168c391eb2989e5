"""The examples and the fit behind the joint estimator's shipped parameters."""
