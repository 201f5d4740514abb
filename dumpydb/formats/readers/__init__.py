"""One file a format. Each gives a Collection of series, by way of a Grid if it has cells."""
