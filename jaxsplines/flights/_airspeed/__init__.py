"""The airspeed methods of Purser and Zhu (2016)."""
