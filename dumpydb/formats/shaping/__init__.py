"""From the series as they were read to the rows of a table: time, gaps, cuts and batches."""
