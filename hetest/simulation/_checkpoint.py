"""A file of finished replicates, one line for each batch, from which a study resumes."""

import json
import os
from pathlib import Path
from typing import Any

_FORMAT = "hetest study 1"


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.path = None if path is None else Path(path)
        self.batches: list[dict[str, Any]] = []
        if self.path is None:
            return
        if not self.path.exists() or not self.path.stat().st_size:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.write_text(json.dumps(_FORMAT) + "\n", encoding="utf-8")
        header, *lines = self.path.read_bytes().splitlines()
        if header.decode(errors="replace") != json.dumps(_FORMAT):
            raise ValueError(
                f"checkpoint={str(self.path)!r} is not a checkpoint of a study, so it is left "
                "alone. Give another path."
            )
        for line in lines:
            try:
                self.batches.append(json.loads(line))
            except ValueError:  # cut short by the interruption; that batch runs again
                continue

    def append(self, batch: dict[str, Any]) -> None:
        self.batches.append(batch)
        if self.path is not None:
            with self.path.open("a", encoding="utf-8") as file:
                # The leading newline ends any line that an interruption left unfinished.
                file.write("\n" + json.dumps(batch))
