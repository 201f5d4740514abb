"""What every layer shares: schemas and batches, array idioms, checks of arguments, and limits."""
