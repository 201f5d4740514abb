"""Turns a query or a parameter into series that fit a column.

A frame is laid out as a load would lay it out, which is why this lies above `formats`.
"""
