"""The file that lists a table's shards, and the way it is replaced.

Locks cannot be trusted on a network file system, so these rules stand in for them:

1. A shard never changes once it is written, and its name is never used again.
2. A shard belongs to the table only while the manifest lists it. Renaming a draft over the
   manifest is the one commit point.
3. A writer removes its rivals' drafts, then checks that the manifest is still the one it started
   from, then renames its own draft. So of two writers that start from one manifest, at most one
   succeeds: the other has either lost its draft or sees the new manifest.
4. Drafts and shards carry the generation they are meant for. Those that are not listed are removed
   only once that generation has been committed, when no writer can still be relying on them.
"""

from __future__ import annotations

import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from dumpydb.errors import CorruptionError, NotSupportedError, OperationalError
from dumpydb.system.disk import sync_path

FORMAT_VERSION = 1
FILE_NAME = "manifest.json"
SHARD_TABLE = "shard"  # the one table in each shard's database

_SHARD_NAME = re.compile(r"shard-(?P<generation>\d+)-[0-9a-f]{12}-[0-9a-f]{12}\.dumpy")
# A shard, or the hidden half of one that a worker died while copying.
_SHARD_OR_REMNANT = re.compile(rf"\.?{_SHARD_NAME.pattern}(\.\w+\.partial)?")
_DRAFT_NAME = re.compile(r"draft-(?P<generation>\d+)-[0-9a-f]{12}\.json")


@dataclass(frozen=True)
class Shard:
    """A shard's entry in the manifest."""

    name: str  # of its database, inside the table's directory
    rows: int
    min_id: int
    max_id: int  # -1 if it has no rows

    def may_share_ids(self, other: Shard) -> bool:
        """Returns whether the two shards' ranges of ids overlap."""
        return max(self.min_id, other.min_id) <= min(self.max_id, other.max_id)


@dataclass(frozen=True)
class Manifest:
    """One committed version of a sharded table: its shards, next id and index options."""

    generation: int = 0  # counts the commits; 0 stands for a table that does not exist yet
    next_id: int = 0
    index_options: Mapping[str, object] = field(default_factory=dict)
    shards: tuple[Shard, ...] = ()

    @classmethod
    def read(cls, directory: Path) -> Manifest:
        """Returns the manifest in `directory`, or raises if it is missing, damaged or too new."""
        path = directory / FILE_NAME
        try:
            fields = json.loads(path.read_bytes())
            version = fields["format_version"]
            if version != FORMAT_VERSION:
                raise NotSupportedError(
                    f"{path} has format version {version}, and this DumpyDB reads version "
                    f"{FORMAT_VERSION}. Upgrade DumpyDB."
                )
            shards = tuple(
                Shard(each["name"], each["rows"], each["min_id"], each["max_id"])
                for each in fields["shards"]
            )
            options = dict(fields["index_options"])
            manifest = cls(fields["generation"], fields["next_id"], options, shards)
            if not manifest._is_sound():
                raise ValueError("a field is out of range")
        except (FileNotFoundError, NotADirectoryError) as error:
            raise OperationalError(f"There is no sharded table in {directory}.") from error
        except OSError as error:
            raise OperationalError(f"Cannot read {path}: {error.strerror}.") from error
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
            raise CorruptionError(f"{path} is damaged, or is not a DumpyDB manifest.") from error
        return manifest

    @property
    def rows(self) -> int:
        return sum(shard.rows for shard in self.shards)

    def stored(self) -> dict[str, object]:
        """Returns the manifest as the JSON object that its file holds."""
        return {
            "format_version": FORMAT_VERSION,
            "generation": self.generation,
            "next_id": self.next_id,
            "index_options": self.index_options,
            "shards": [
                {"name": each.name, "rows": each.rows, "min_id": each.min_id, "max_id": each.max_id}
                for each in self.shards
            ],
        }

    def _is_sound(self) -> bool:
        """Returns whether there are shards, with valid, distinct names and numbers in range."""
        names = {shard.name for shard in self.shards}
        numbers = [self.generation, self.next_id]
        numbers += [n for shard in self.shards for n in (shard.rows, shard.min_id, shard.max_id)]
        return (
            0 < len(names) == len(self.shards)
            and all(map(_SHARD_NAME.fullmatch, names))
            and all(type(number) is int for number in numbers)
            and all(shard.rows >= 0 and shard.max_id < self.next_id for shard in self.shards)
        )


@dataclass(frozen=True)
class Draft:
    """A change in progress. Its file tells workers that the change is still wanted."""

    directory: Path
    generation: int
    token: str

    @property
    def path(self) -> Path:
        return self.directory / f"draft-{self.generation}-{self.token}.json"

    @property
    def shard_prefix(self) -> str:
        """The start of the name of every shard that is written for this draft."""
        return f"shard-{self.generation}-{self.token}-"

    def new_shard_name(self) -> str:
        """Returns a new, random name for a shard, since Dask may run a task more than once."""
        return f"{self.shard_prefix}{_token()}.dumpy"

    def check_wanted(self) -> None:
        """Raises OperationalError if the draft's file has gone, so that the change is abandoned."""
        if not self.path.exists():
            raise OperationalError(
                f"The change to {self.directory} was abandoned: another writer got there first, "
                "or a worker does not see that directory."
            )

    def commit(self, base: Manifest, shards: list[Shard]) -> None:
        """Replaces the manifest `base` with one that lists `shards`, and removes unlisted shards.

        Raises OperationalError if another writer has committed since `base` was read.
        """
        next_id = max(base.next_id, *(shard.max_id + 1 for shard in shards))
        manifest = Manifest(self.generation, next_id, base.index_options, tuple(shards))
        try:
            with self.path.open("r+", encoding="utf-8") as file:
                json.dump(manifest.stored(), file, indent=1)
            sync_path(self.path)
            if not base.generation:
                _sync_ancestors(self.directory)
            for rival in self._outdated(_DRAFT_NAME):
                if rival != self.path:
                    rival.unlink(missing_ok=True)
            if _current(self.directory).generation != base.generation:
                raise FileNotFoundError
            self.path.replace(self.directory / FILE_NAME)
        except FileNotFoundError:
            raise OperationalError(
                f"Another writer changed {self.directory} meanwhile, so this change was not made."
            ) from None
        sync_path(self.directory)
        listed = {shard.name for shard in shards}
        for path in self._outdated(_SHARD_OR_REMNANT):
            if path.name not in listed:
                shutil.rmtree(path, ignore_errors=True)

    def _outdated(self, pattern: re.Pattern[str]) -> list[Path]:
        """Returns the paths whose names match `pattern`, of this generation or an earlier one."""
        names = filter(None, map(pattern.fullmatch, os.listdir(self.directory)))
        return [self.directory / n[0] for n in names if int(n["generation"]) <= self.generation]

    def discard(self) -> None:
        """Removes the draft's file, and those of its shards that the manifest does not list."""
        self.path.unlink(missing_ok=True)
        listed = {shard.name for shard in _current(self.directory).shards}
        for path in self.directory.glob(f"*{self.shard_prefix}*"):
            if path.name not in listed:
                shutil.rmtree(path, ignore_errors=True)


@contextmanager
def drafting(directory: Path, base: Manifest) -> Iterator[Draft]:
    """Gives a draft of the generation after `base`, and at the end removes what is uncommitted."""
    draft = Draft(directory, base.generation + 1, _token())
    try:
        directory.mkdir(parents=True, exist_ok=True)
        draft.path.touch()
        yield draft
    except OSError as error:
        raise OperationalError(f"Cannot change the table in {directory}: {error}") from error
    finally:
        with suppress(OSError):
            draft.discard()


def _sync_ancestors(directory: Path) -> None:
    """Syncs every directory above a new table on its file system, so that its path is durable.

    An earlier attempt that failed may have made any of them.
    """
    device = directory.stat().st_dev
    for parent in directory.resolve().parents:
        if parent.stat().st_dev != device:
            break
        with suppress(PermissionError):  # a parent that may be entered but not read
            sync_path(parent)


def _current(directory: Path) -> Manifest:
    """Returns the manifest in `directory`, or an empty one if there is no table yet."""
    return Manifest.read(directory) if (directory / FILE_NAME).exists() else Manifest()


def _token() -> str:
    """Returns twelve random hexadecimal digits."""
    return uuid.uuid4().hex[:12]
