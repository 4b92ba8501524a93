"""The output folder, and results.json in it. docs/reproduce.md gives the format."""

import json
from pathlib import Path
from typing import Any

from .._files.atomic import write_atomically

FORMAT_VERSION = 1
_RESULTS, _CHECKPOINT, _REPORT = "results.json", "classifier.ckpt", "report.html"


class Store:
    """`results` holds what is finished under these settings; `save` after each addition."""

    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        self.path, self.checkpoint = folder / _RESULTS, folder / _CHECKPOINT
        self.report = folder / _REPORT
        self.moved_to: Path | None = None
        stored = self._read()
        if stored is not None and stored["settings"] == settings:
            self.results = stored
            return
        self._move_aside(folder)
        self.results = {"format_version": FORMAT_VERSION, "settings": settings}
        self.save()

    def save(self) -> None:
        write_atomically(self.path, json.dumps(self.results, indent=1, allow_nan=False).encode())

    def _read(self) -> dict[str, Any] | None:
        if not self.path.exists():
            return None
        try:
            stored = json.loads(self.path.read_bytes())
            newer, _ = stored["format_version"] > FORMAT_VERSION, stored["settings"]
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{self.path} is damaged or not ours; move it away, or choose another --out"
            ) from error
        if newer:
            raise ValueError(f"{self.path} is from a newer torch_ch; upgrade, or use another --out")
        return stored

    def _move_aside(self, folder: Path) -> None:
        # results.json goes last: until it has, an interrupted move is taken up again.
        present = [path for path in (self.checkpoint, self.report, self.path) if path.exists()]
        if not present:
            return
        number = 1
        while (folder / f"previous-{number}").exists():
            number += 1
        self.moved_to = folder / f"previous-{number}"
        self.moved_to.mkdir()
        for path in present:
            path.rename(self.moved_to / path.name)
