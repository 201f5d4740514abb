"""Infers the layout of a table of cells: which columns are keys, times, labels and samples.

`survey` gathers the evidence, `layout` gives each column its role, and `arrange` makes the series.
A layout is one of these:

    rows      p1,0.1,0.9,0.4          one series a line
    lists     p1,"[0.1,0.9,0.4]"      one series a cell
    columns   2024-01-01,4.5,12       one series a column, and a line for each step
    long      north,2024-01-01,5      one series a key, and a line for each step
"""
