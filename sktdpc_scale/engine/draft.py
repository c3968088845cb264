"""A cut that is built, and that its store does not show yet."""

import dataclasses
from dataclasses import dataclass, field

from sktdpc_scale.store.manifest import Entry, Manifest, Run
from sktdpc_scale.store.writer import Writer
from sktdpc_scale.tiles.job import Job


@dataclass
class Draft:
    """Publishing has one order: write every output, `switch`, put them in place, `settle`."""

    job: Job
    run: Run
    entry: Entry
    writer: Writer | None = None  # None if no store is to keep it.
    manifest: Manifest = field(default_factory=Manifest)  # The store's, once it has switched.

    def switch(self) -> None:
        if self.writer:
            self.writer.switch(self.manifest)

    def settle(self, wrote_changes: bool) -> None:
        """Note that the changes have been delivered, and delete the input that was replaced."""
        chain = self.entry.chain
        if delivered := chain.is_owed and (wrote_changes or not chain.goes_to_file):
            self.entry.chain = dataclasses.replace(chain, is_owed=False)
        if self.writer:
            (self.writer.save if delivered else self.writer.tidy)()
