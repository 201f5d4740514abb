"""From a syntax tree to a plan, and running it."""
