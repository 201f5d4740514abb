"""The language: `parse` makes a syntax tree, `plan` a plan, and `expr` the values it runs on."""
