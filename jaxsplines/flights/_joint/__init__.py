"""The joint estimator of time, vertical speed and airspeed.

Stored weights were fitted against every constant in this folder, named or not, and against the
order of the features and adjustments. All are therefore part of the parameter file's format, and
tests/released holds their effect.
"""
