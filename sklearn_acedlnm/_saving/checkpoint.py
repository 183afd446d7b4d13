"""A folder of finished jobs, which survives a kill at any moment.

``study.json`` holds the format version and a digest of each part of the study. The log holds one
line of JSON for each finished job: its key and its result. Formats 1 and 2 differ in the digests.
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .fingerprint import Format1, fingerprint, has_fingerprint

CHECKPOINT_VERSION = 2  # of the folder; saved models have a version of their own


class Checkpoint:
    """Opens or starts the folder of the study that ``identity`` describes, part by part.

    ``format_1`` holds further parts, which only folders of that format recorded.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        identity: Mapping[str, object],
        log: str = "replicates.jsonl",
        format_1: Mapping[str, object] | None = None,
    ) -> None:
        self.folder = Path(folder)
        self.log = self.folder / log
        manifest, draft = self.folder / "study.json", self.folder / "study.json.tmp"
        self.folder.mkdir(parents=True, exist_ok=True)
        if manifest.exists():
            self._check(json.loads(manifest.read_text()), identity, format_1 or {})
            return
        # A draft is what a kill left of this step, and hidden files are the system's.
        if any(path != draft and not path.name.startswith(".") for path in self.folder.iterdir()):
            raise ValueError(f"{self.folder} holds files but no study. Use an empty folder.")
        parts = {name: fingerprint(part) for name, part in identity.items()}
        draft.write_text(
            json.dumps({"format_version": CHECKPOINT_VERSION, "study": parts}, indent=1)
        )
        os.replace(draft, manifest)  # atomic, so the manifest is whole or absent

    def _check(
        self, saved: dict[str, Any], identity: Mapping[str, object], format_1: Mapping[str, object]
    ) -> None:
        """Refuse a folder whose ``saved`` manifest is of a later format or another study."""
        version = saved.get("format_version")
        if version not in (1, CHECKPOINT_VERSION):
            raise ValueError(
                f"{self.folder} is in checkpoint format {version}, and this release reads formats "
                f"up to {CHECKPOINT_VERSION}. Upgrade sklearn-acedlnm."
            )
        recorded = saved["study"]
        if version == 1:
            given = {**format_1, **identity}
            same = [n for n, part in given.items() if Format1().digest(part) == recorded.get(n)]
        else:
            given = dict(identity)
            same = [n for n, part in given.items() if has_fingerprint(part, recorded.get(n))]
        different = [name for name in {**recorded, **given} if name not in same]
        if different:
            raise self.another_study(" and ".join(different))

    def another_study(self, difference: str) -> ValueError:
        """Return the error for a folder whose study differs in this."""
        return ValueError(
            f"{self.folder} holds another study, with different {difference}. "
            "Use a new folder, or delete this one."
        )

    def load(self) -> dict[Any, Any]:
        """Return each key's last result, and cut off a line that a kill left half written."""
        if not self.log.exists():
            return {}
        text = self.log.read_bytes()
        whole = text.rfind(b"\n") + 1
        if whole < len(text):
            os.truncate(self.log, whole)
        try:
            return dict(json.loads(line) for line in text[:whole].splitlines())
        except ValueError:
            raise ValueError(f"{self.log} is damaged. Delete it to start again.") from None

    def save(self, key: int | str, result: object) -> None:
        """Append a result, which may be anything that JSON holds."""
        with self.log.open("ab") as log:
            log.write(json.dumps([key, result]).encode() + b"\n")
