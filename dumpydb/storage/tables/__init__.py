"""One table's stored parts: its series file, columns, ids, timestamps and deletions."""
