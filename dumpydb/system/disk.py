"""Making writes durable, and keeping a file's owner when another takes its place."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import stat
import sys
from pathlib import Path


def _full_sync_on_macos(descriptor: int) -> bool:
    """On macOS, syncs a file with F_FULLFSYNC, and returns whether it did.

    There, fsync stops at the drive's cache. Returns False elsewhere, or if the file system cannot.
    """
    if sys.platform == "darwin":
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return True
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.ENOTTY, errno.EINVAL):
                raise
    return False


def sync_data(descriptor: int) -> None:
    """Syncs a file's bytes and size."""
    if not _full_sync_on_macos(descriptor):
        getattr(os, "fdatasync", os.fsync)(descriptor)


def sync_path(path: str | Path) -> None:
    """Syncs a file, or the entries of a directory."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        if not _full_sync_on_macos(descriptor):
            os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some file systems cannot sync a directory
            raise
    finally:
        os.close(descriptor)


def copy_access(model: str | Path, descriptor: int) -> None:
    """Gives a new file the owner, group, mode and access list of `model`, as far as allowed."""
    try:
        status = os.stat(model)
    except FileNotFoundError:
        return
    _copy_owner(status, descriptor)
    with contextlib.suppress(OSError):  # some file systems have no modes
        os.fchmod(descriptor, stat.S_IMODE(status.st_mode))
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            name = "system.posix_acl_access"
            os.setxattr(descriptor, name, os.getxattr(model, name))


def _copy_owner(model: os.stat_result, descriptor: int) -> None:
    """Changes a file's owner and group, where they differ and this user may change them.

    No call is made in vain, since a hardened service's seccomp filter kills the process for it.
    """
    current = os.fstat(descriptor)
    is_root = os.geteuid() == 0
    if is_root and current.st_uid != model.st_uid:
        with contextlib.suppress(OSError):
            os.fchown(descriptor, model.st_uid, -1)
    if current.st_gid != model.st_gid and (
        is_root or model.st_gid in (os.getegid(), *os.getgroups())
    ):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, -1, model.st_gid)


def open_or_create(path: Path, flags: int, like: Path) -> int:
    """Opens `path` and returns its descriptor. A new file gets the owner and access of `like`."""
    try:
        return os.open(path, flags)
    except FileNotFoundError:
        descriptor = os.open(path, flags | os.O_CREAT, 0o666)
    try:
        copy_access(like, descriptor)
    except BaseException:
        os.close(descriptor)
        raise
    return descriptor


def write_at(descriptor: int, data: memoryview, position: int) -> None:
    """Writes all of `data` at `position` in a file, however many calls that takes."""
    left = data.cast("B")
    while left:
        written = os.pwrite(descriptor, left, position)
        left, position = left[written:], position + written
