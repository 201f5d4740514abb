"""The functions of series. Those that give a series compute nothing until its rows are read."""
