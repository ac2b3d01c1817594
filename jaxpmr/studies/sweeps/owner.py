"""Whose cells a checkpoint holds, as ``sweep-function.json`` records it.

Two processes can claim a new folder at once. So each log also carries the signature of the function
that wrote it, and the record lists the signatures whose cells are its owner's.
"""

import json
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from jaxpmr._internal.files import write_atomically
from jaxpmr._internal.version import __version__
from jaxpmr.storage import checkpoint_log, checkpoint_v1
from jaxpmr.storage.file_stamps import changed_since
from jaxpmr.storage.fingerprint import digest, fingerprint

FILE_NAME = "sweep-function.json"
_FORMAT = 2

#: What the function of each checkpoint has become by running in this process, as by counting its
#: calls. That is no edit. A new process starts from the function as it was written.
_became: dict[str, list[dict[str, str]]] = {}


class Owner:
    """A function's claim to a folder. The cells of another function are refused.

    Args:
        folder: The checkpoint.
        function: The sweep's.
        version: The user's ``version=``.
        writers: The signature in each of the folder's logs; ``None`` in those that predate them.

    Attributes:
        signature: What this run's logs carry.
        accepted: The signatures of the logs to take cells from.
        doubts: Reasons why those cells might be out of date.
        unseen: Reasons why a change of the function could escape notice.
        nearby_files: The stamps of the files in folders that the function holds.
    """

    def __init__(
        self, folder: Path, function: Callable[..., Any], version: Any, writers: Collection[Any]
    ) -> None:
        self._folder, self._function, self._file = folder, function, folder / FILE_NAME
        parts, self.unseen, files, self.nearby_files = fingerprint(function)
        version = None if version is None else str(version)
        self.signature = digest(json.dumps([parts, version, files], sort_keys=True), [])
        self.doubts: list[str] = []
        self._record: dict[str, Any] = {
            "format": _FORMAT,
            "jaxpmr": __version__,
            "parts": parts,
            "version": version,
            "doubts": [],
            "files": files,
            "nearby_files": self.nearby_files,
            "writers": list(writers),  # deleting the record vouches for every log
        }
        self._has_record = True
        # A folder without cells is anyone's.
        if writers and self._file.exists() and (changed := self._take_over()):
            if self.signature not in writers:
                raise ValueError(
                    f"The checkpoint {folder} belongs to another function: there is a change in "
                    f"{', '.join(changed[:5])}. Use another folder, or delete {FILE_NAME} "
                    "if no result can differ."
                )
            self._record["writers"], self.doubts, self._has_record = [], [], False
        self.accepted = self._record["writers"] = [*{*self._record["writers"], self.signature}]
        self._write()

    def _take_over(self) -> list[str]:
        """Keep what the folder's record knows, and name what has changed since."""
        known, now = checkpoint_log.read_json(self._file), self._record
        parts, version = now["parts"], now["version"]
        if known.get("format", 1) > _FORMAT:
            raise ValueError(f"A newer jaxpmr wrote the checkpoint {self._folder}. Upgrade jaxpmr.")
        if "format" not in known:
            changed = checkpoint_v1.changes(known, self._function, parts)
            now["doubts"] = ["an earlier jaxpmr wrote it, whose hash covers other things"]
        else:
            old, now["doubts"] = known["parts"], known["doubts"]
            is_itself = parts in _became.get(self._key(old), ())
            changed = [] if is_itself else [k for k in parts | old if parts.get(k) != old.get(k)]
            now["parts"] = old
            if known["jaxpmr"] != __version__:
                now["doubts"].append(f"jaxpmr {known['jaxpmr']} wrote it")
            if known["version"] is None and version is not None:
                self.doubts.append("its cells were run without version=")
            elif known["version"] != version:
                changed.append("version")
        for name in ("files", "nearby_files"):
            now[name] = now[name] | known.get(name, {})
        now["writers"] = known.get("writers", [None])
        self.doubts += now["doubts"]
        self.doubts += [f"{path} has changed" for path in changed_since(now["nearby_files"])]
        return changed + [f"the file {path}" for path in changed_since(now["files"])]

    def _key(self, parts: dict[str, str]) -> str:
        return json.dumps([str(self._folder.resolve()), parts])

    def _write(self) -> None:
        if self._has_record:
            write_atomically(self._file, json.dumps(self._record, indent=1).encode())

    def note_written_files(self) -> None:
        """A file that changes during a run may be the function's own output, so that is only a doubt."""
        record = self._record
        if written := changed_since(record["files"]):
            record["files"] = {k: v for k, v in record["files"].items() if k not in written}
            doubts = (f"{path} changed while the sweep ran" for path in written)
            record["doubts"] = list(dict.fromkeys([*record["doubts"], *doubts]))
            self._write()

    def note_own_changes(self) -> None:
        """After a run: what the function did to itself, or to its files, is no edit."""
        became = fingerprint(self._function).parts
        _became.setdefault(self._key(self._record["parts"]), []).append(became)
        self.note_written_files()
