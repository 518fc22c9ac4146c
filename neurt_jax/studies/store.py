"""A study's finished replicates, kept on disk so that it can resume."""

import hashlib
import json
import os
from collections.abc import Iterator, MutableMapping
from pathlib import Path
from typing import Any

from neurt_jax.files import local_folder, replacing


class FolderStore(MutableMapping[str, Any]):
    """A dict whose entries are JSON files in a folder, each written atomically."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = local_folder(folder)
        self.folder.mkdir(parents=True, exist_ok=True)

    def _path(self, label: str) -> Path:
        return self.folder / f"{hashlib.sha256(label.encode()).hexdigest()[:24]}.entry.json"

    def __getitem__(self, label: str) -> Any:  # noqa: ANN401
        if not self._path(label).exists():
            raise KeyError(label)
        return json.loads(self._path(label).read_text())["value"]

    def __setitem__(self, label: str, value: object) -> None:
        with replacing(self._path(label)) as scratch:
            scratch.write_text(json.dumps({"label": label, "value": value}))

    def __delitem__(self, label: str) -> None:
        if label not in self:
            raise KeyError(label)
        self._path(label).unlink()

    def __iter__(self) -> Iterator[str]:
        return (json.loads(path.read_text())["label"] for path in self.folder.glob("*.entry.json"))

    def __len__(self) -> int:
        return sum(1 for _ in self)
