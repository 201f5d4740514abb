"""Values, operators, functions and aggregates, on all the rows of a frame at once."""
