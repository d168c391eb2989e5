"""netCDF: plain tables, and the files of MADIS, IODA and GSI."""
