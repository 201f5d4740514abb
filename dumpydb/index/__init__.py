"""The Dumpy index: building it, keeping it current, and making it ready for a search.

Wang et al., "Dumpy: A Compact and Adaptive Index for Large Data Series Collections", SIGMOD 2023.

An *entry* is a row or, in a pattern index, two neighbouring windows. Its *SAX word* has a symbol
for the mean of each segment. With four segments and two bits, the breakpoints are -0.67, 0, 0.67:

    segment means   -1.2   -0.3    0.4    1.1
    SAX word          00     01     10     11

Each internal node splits on a few segments, chosen to suit its data. The next bit of each makes
the *child key* (`sid`, as in the paper), so a root that splits on the first and third segments
sends this entry to child 01. Small siblings share a leaf, which is called a *pack*. A leaf stores
a *summary* of each entry: its word and its *sketch*, the principal components at a byte each.

    building    build.py, from training.py, symbols.py, split.py, fuzzy.py and leaves.py
    updating    maintain.py, from side_runs.py and editor.py; rebuild.py in the background
    reading     stored.py, tree.py, searchable.py, calibration.py and verify.py
"""
