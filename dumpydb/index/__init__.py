"""The Dumpy index (Wang et al., SIGMOD 2023): building it, keeping it current, searching it."""
