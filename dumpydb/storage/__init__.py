"""What a database keeps on disk: immutable blobs in LMDB, and append-only series files.

1. A blob is never changed, and a committed blob's number is never used again. So anything derived
   from a blob may be cached by its number, and a large blob keeps its address while it lives.
2. The root names every live blob and file, directly or through other blobs. Writing the root is
   the only commit point, and blobs are freed in that same LMDB transaction.
3. Series files, and the directory entries of new ones, are synced before the root that counts
   their bytes is written. Committed bytes are never written again.
4. Only the holder of the writer's lock changes anything. So whatever it finds that the root does
   not name is left over from a failed writer, and may go.
"""
