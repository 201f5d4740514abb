"""Tables, transactions and nearest-neighbour requests: what SQL and the Python API both use."""
