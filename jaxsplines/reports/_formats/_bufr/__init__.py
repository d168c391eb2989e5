"""BUFR: the WMO's, and NCEP's with its embedded tables."""
