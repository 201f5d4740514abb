"""Questions without a query: motifs, anomalies, profiles and the neighbour graph.

`questions.py` turns a request into a *field*: the eligible windows or rows, with ways to find
their neighbours. `anomalies.py`, `motifs.py` and `profiles.py` work on either kind of field.
"""
