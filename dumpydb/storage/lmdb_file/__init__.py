"""LMDB's own two files: opening, sizing, checking and copying them."""
