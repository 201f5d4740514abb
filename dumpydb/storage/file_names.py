"""The files of a database's directory, besides the series files."""

DATA_FILE = "data.mdb"
NEXT_DATA_FILE = "dumpydb.next"  # a new or compacted DATA_FILE, before it takes that name
READERS_FILE = "lock.mdb"
WRITER_LOCK = "dumpydb.lock"
