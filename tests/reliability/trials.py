"""What the trials of every part share."""

import collections
import contextlib
import json
import os
import random
import sys
import time

from tests.reliability import workload


class Trials:
    """One run of one part: its folder, its dice, and a tally of what was tried."""

    def __init__(self, folder, seed, count, seconds):
        self.folder = folder
        self.chance = random.Random(seed)
        self.count = count
        self._deadline = time.monotonic() + seconds
        self.tally = collections.Counter()
        self.original = folder / "original"
        self.model = workload.create(self.original)
        workload.add_recordings(self.original, self.model)
        (folder / "disk").mkdir()
        self.path = folder / "disk" / "db"

    def steps(self):
        kinds = self.chance.sample(list(workload.KINDS), len(workload.KINDS))
        return [(kind, workload.plan(kind, self.model, self.folder)) for kind in kinds]

    def reset(self):
        workload.fresh_copy(self.original, self.path)

    def sample(self, items, groups):
        """One group's share of the count, or every item if there are fewer."""
        items = list(items)
        return self.chance.sample(items, min(len(items), -(-self.count // groups)))

    def finish(self):
        (self.folder / "tally.json").write_text(json.dumps(self.tally))
        os._exit(0)  # the only way out of a fuzzer

    @contextlib.contextmanager
    def trying(self, what, *details):
        if time.monotonic() > self._deadline:
            self.finish()
        self.tally[what] += 1
        try:
            yield
        except BaseException:
            print(f"Failed while trying {what}:", *details, file=sys.stderr)
            raise
