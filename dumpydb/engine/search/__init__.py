"""A search: its `request`, the `access` path, the `run` itself and what `explain` says of it."""
