"""Plots: `scenes.py` says what to draw, and `picture.py` or the shell draws it."""
