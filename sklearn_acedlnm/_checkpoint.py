"""A folder of finished jobs, which survives a kill at any moment.

``study.json`` holds the format version and a digest of each part of the study. The log holds one
line of JSON for each finished job: its key and its result. Formats 1 and 2 differ in the digests.
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ._fingerprint import Format1, fingerprint

FORMAT_VERSION = 2


class Checkpoint:
    """Opens or starts the folder of the study that ``identity`` describes, part by part.

    ``format_1`` holds further parts, which only folders of that format recorded.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        identity: Mapping[str, Any],
        log: str = "replicates.jsonl",
        format_1: Mapping[str, Any] | None = None,
    ) -> None:
        self.folder = Path(folder)
        self.log = self.folder / log
        manifest, draft = self.folder / "study.json", self.folder / "study.json.tmp"
        self.folder.mkdir(parents=True, exist_ok=True)
        if manifest.exists():
            self._check(json.loads(manifest.read_text()), identity, format_1 or {})
        elif any(path != draft and path.name[0] != "." for path in self.folder.iterdir()):
            raise ValueError(f"{self.folder} holds files but no study. Use an empty folder.")
        else:
            parts = {name: fingerprint(part) for name, part in identity.items()}
            draft.write_text(
                json.dumps({"format_version": FORMAT_VERSION, "study": parts}, indent=1)
            )
            os.replace(draft, manifest)

    def _check(
        self, saved: dict[str, Any], identity: Mapping[str, Any], format_1: Mapping[str, Any]
    ) -> None:
        version = saved.get("format_version")
        if version not in (1, FORMAT_VERSION):
            raise ValueError(
                f"{self.folder} is in checkpoint format {version}, and this release reads formats "
                f"up to {FORMAT_VERSION}. Upgrade sklearn-acedlnm."
            )
        digest = Format1().digest if version == 1 else fingerprint
        given = {**format_1, **identity} if version == 1 else identity
        parts = {name: digest(part) for name, part in given.items()}
        different = [
            n for n in {**saved["study"], **parts} if parts.get(n) != saved["study"].get(n)
        ]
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

    def save(self, key: int | str, result: Any) -> None:
        """Append a result, which may be anything that JSON holds."""
        with self.log.open("ab") as log:
            log.write(json.dumps([key, result]).encode() + b"\n")
