"""Questions without a query: motifs, anomalies, matrix profiles and the neighbour graph.

`asking.py` checks what the user gave, and makes a `Question`; `automatic.py` makes several, if the
length is left open. `questions.py` turns one into a `CandidateSet`, which finds its members'
neighbours: among each other (`window_candidates.py`), in a reference (`windows_against.py`), or
among whole rows (`row_candidates.py`). `anomalies.py`, `motifs.py` and `profiles.py` hold the
algorithms, which decide whose neighbours to ask for. `graph.py` needs only ordinary searches.

Terms used throughout:

- The *judged* windows are those that pass WHERE. A *candidate* is one of them that has no gap and,
  if it is normalised, is not constant. A whole row counts as one window.
- A *position* names a window by its place in the rows laid end to end (`ConcatenatedRows`). An
  *index* is a place in an array, usually in the sorted positions of the candidates.
- A window's *exclusion zone* holds the windows of its row that start too near it to count as a
  match, itself included. The literature calls those trivial matches.
- A *partner* of a window is any candidate outside its exclusion zone or, with AGAINST, any such
  window of the *reference*. Its *neighbour* is the nearest partner, and the lowest position wins a
  tie. With NEIGHBOR n, a *rank* of n, it is the n-th that greedy selection takes.
- *Greedy selection* goes through windows, or pairs, from best to worst, and takes each one that
  lies outside the exclusion zones of those already taken.
- A *diagonal* of the distance matrix is the pairs (i, j), (i + 1, j + 1), and so on.
"""
