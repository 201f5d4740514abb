"""Time, for every layer. A timestamp is an int64 count of microseconds since 1970.

durations   lengths of time, kept exactly even where they are no whole microseconds
zones       between local time and UTC
grids       evenly spaced timestamps, and the step that a timestamp falls in
steps       the usual step of a series, and how many samples a duration stands for
"""
