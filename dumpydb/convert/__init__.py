"""Turns what a program holds in memory into series and columns, and back. No file is read here.

arrays           lists, arrays and other containers, as numbers
named_channels   values that name their channels, as frames
columns          values for a scalar column
timestamps       times that are given beside samples
arrow            series and numbers to and from Arrow
"""
