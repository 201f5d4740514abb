"""Plots: `scenes.py` says what to draw, and `picture.py` or the shell draws it.

`html_table.py` draws a result for a notebook, and needs no matplotlib.
"""
