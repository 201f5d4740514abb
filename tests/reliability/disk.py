"""Watches the calls that change the disk, and works out what a power loss would leave of them."""

import contextlib
import ctypes
import fcntl
import os
import subprocess
from pathlib import Path
from typing import NamedTuple

_TEXT, _INT, _LONG = ctypes.c_char_p, ctypes.c_int, ctypes.c_int64
_LISTENER = ctypes.CFUNCTYPE(_INT, _TEXT, _INT, _INT, _TEXT, _LONG, _LONG)
_SECTOR = 512
_COMPILE_SECONDS = 300
_listeners = []  # kept for ever, since another thread may be inside one


class DiskCall(NamedTuple):
    name: str
    made: bool  # False just before the call, True just after
    descriptor: int
    path: Path
    position: int
    size: int

    @property
    def is_sync(self):
        return self.name.endswith("sync")

    @property
    def writes_through(self):
        return "write" in self.name and fcntl.fcntl(self.descriptor, fcntl.F_GETFL) & os.O_DSYNC

    def __str__(self):
        return f"{'after' if self.made else 'before'} {self.name} of {self.path.name}"


def environment_with_shim(directory, name):
    library = Path(directory) / f"{name}.so"
    source = Path(__file__).with_name(f"{name}.c")
    plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    command = [os.environ.get("CC", "cc"), "-shared", "-fPIC", "-o", library, source, "-ldl"]
    subprocess.run(command, check=True, env=plain, timeout=_COMPILE_SECONDS)
    return {**os.environ, "LD_PRELOAD": f"{os.environ.get('LD_PRELOAD', '')} {library}".strip()}


@contextlib.contextmanager
def watching(directory, listener):
    """`listener` hears of each call on `directory`, and may return an errno to fail it."""
    failures = []

    def tell(name, made, descriptor, path, position, size):
        try:
            path = Path(os.fsdecode(path or os.readlink(f"/proc/self/fd/{descriptor}")))
            if not path.is_relative_to(directory):
                return 0
            call = DiskCall(name.decode(), bool(made), descriptor, path, position, size)
            return listener(call) or 0
        except Exception as failure:
            failures.append(failure)
            return 0

    _listeners.append(_LISTENER(tell))
    slot = ctypes.c_void_p.in_dll(ctypes.CDLL(None), "disk_listener")
    slot.value = ctypes.cast(_listeners[-1], ctypes.c_void_p).value
    try:
        yield
    finally:
        slot.value = None
    assert not failures, failures


class Platter:
    """What has been synced under a directory. Whatever is there at the start counts as synced."""

    def __init__(self, root):
        self._descriptors = {}  # by inode; holding them open keeps their numbers from being reused
        self._synced = {}  # a file's bytes, or a directory's inodes by name
        self._root = self._hold(root)
        for path in [root, *root.rglob("*")]:
            if path.name != "lock.mdb":
                self._synced[self._hold(path)] = self._cached(self._hold(path))

    def _hold(self, path, parent=None):
        inode = os.stat(path, dir_fd=parent).st_ino
        if inode not in self._descriptors:
            self._descriptors[inode] = os.open(path, os.O_RDONLY, dir_fd=parent)
        return inode

    def _cached(self, inode):
        descriptor = self._descriptors[inode]
        try:
            return os.pread(descriptor, os.fstat(descriptor).st_size + 1, 0)
        except IsADirectoryError:
            # Closing a descriptor of lock.mdb would drop LMDB's locks; it holds nothing lasting.
            names = set(os.listdir(descriptor)) - {"lock.mdb"}
            return {name: self._hold(name, descriptor) for name in sorted(names)}

    def note(self, call):
        if call.made and (call.is_sync or call.writes_through):
            inode = self._hold(f"/proc/self/fd/{call.descriptor}")
            now, end = self._cached(inode), call.position + call.size
            if not call.is_sync:
                old = self._synced.get(inode, b"").ljust(end, b"\0")
                now = old[: call.position] + now[call.position : end] + old[end:]
            self._synced[inode] = now

    def remains(self, survives, inode=None):
        """The tree after a power loss; `survives()` decides each unsynced sector, size and name."""
        inode = inode or self._root
        new = self._cached(inode)
        old = self._synced.get(inode, type(new)())
        if isinstance(new, dict):
            chosen = {name: (new if survives() else old).get(name) for name in sorted({*old, *new})}
            return {name: self.remains(survives, each) for name, each in chosen.items() if each}
        if old == new:
            return new
        size = len(new if survives() else old)
        versions = old.ljust(size, b"\0"), (new + old[len(new) :]).ljust(size, b"\0")
        sectors = (versions[survives()][at : at + _SECTOR] for at in range(0, size, _SECTOR))
        return b"".join(sectors)[:size]

    def close(self):
        for descriptor in self._descriptors.values():
            os.close(descriptor)


def write_tree(path, tree):
    if isinstance(tree, bytes):
        path.write_bytes(tree)
    else:
        path.mkdir()
        for name, below in tree.items():
            write_tree(path / name, below)
