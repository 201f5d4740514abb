"""From bytes to cells, and from the spelling of a cell to its value."""
