"""WMO BUFR."""
