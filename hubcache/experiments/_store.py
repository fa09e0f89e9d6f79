"""Finished runs on disk, a file each, so that an experiment can stop at any moment."""

import dataclasses
import json
import os
from pathlib import Path

from hubcache._errors import InputError
from hubcache.experiments._jobs import Outcome

FORMAT_VERSION = 1


class Store:
    """A run's key follows from all that it depends on, so a changed input never finds it."""

    def __init__(self, directory: Path) -> None:
        self._folder = directory / "runs"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"--output: {directory}: {error.strerror}") from None

    def keys(self) -> set[str]:
        return {path.stem for path in self._folder.glob("*.json")}

    def load(self, key: str) -> Outcome | None:
        """A file that a crash or a full disk has damaged is as good as none."""
        try:
            data = json.loads((self._folder / f"{key}.json").read_bytes())
            return Outcome(**data["outcome"]) if data["version"] == FORMAT_VERSION else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def save(self, key: str, name: str, outcome: Outcome) -> None:
        for file, content in outcome.files.items():
            (self._folder / key).mkdir(exist_ok=True)
            (self._folder / key / Path(file).name).write_bytes(content)
        found = dataclasses.asdict(dataclasses.replace(outcome, files={}))
        text = json.dumps({"version": FORMAT_VERSION, "run": name, "outcome": found})
        write_whole(self._folder / f"{key}.json", text)


def write_whole(path: Path, text: str) -> None:
    """A reader finds the old file or the new one, and never a part."""
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    partial.write_text(text, encoding="utf-8", newline="")
    partial.replace(path)
