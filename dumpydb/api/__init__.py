"""The public classes. Each is given a `Handle` on the session, and not one another."""
