"""From cells to a layout: which columns are keys, times, labels and samples."""
