"""Questions without a query: motifs, anomalies, matrix profiles and the neighbour graph.

`questions.py` turns a request into a `CandidateSet`, which can find the neighbours of its members.
`anomalies.py`, `motifs.py` and `profiles.py` hold the algorithms, which decide whose neighbours to
ask for. `graph.py` needs only ordinary searches.

Terms used throughout:

- A *candidate* is a window that passes WHERE, has no gap and, unless the column is raw, is not
  constant. Where whole rows are compared, each row counts as one window.
- A *position* names a window by its place in the rows laid end to end (`ConcatenatedRows`). An
  *index* is a place in an array, usually in the sorted positions of the candidates.
- A window's *exclusion zone* holds the windows of its row that start too near it to count as a
  match, itself included. The literature calls those trivial matches.
- A *partner* of a window is any candidate outside its exclusion zone. Its *neighbour* is the
  nearest partner, and the lowest position wins a tie.
- *Greedy selection* goes through windows, or pairs, from best to worst, and takes each one that
  lies outside the exclusion zones of those already taken.
- A *diagonal* of the distance matrix is the pairs (i, j), (i + 1, j + 1), and so on.
"""
