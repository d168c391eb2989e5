"""The minimiser behind 4D-Var and training, whose answer and status depend on no unit."""
