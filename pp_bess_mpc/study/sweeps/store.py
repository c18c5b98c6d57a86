"""A sweep's folder: its finished cases, its table and its plot. docs/reference/commands.md describes the files."""

import itertools
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.results.cells import guarded
from pp_bess_mpc.study.sweeps.cases import Case
from pp_bess_mpc.study.sweeps.worker import Outcome

FORMAT = 1
TABLE, PLOT, MANIFEST, CASES = "sweep.csv", "sweep.png", "sweep.json", "cases"


class Store:
    """Making one writes the manifest. If the folder holds a sweep with other cases, its table moves to a subfolder."""

    def __init__(self, folder: Path, cases: list[Case]) -> None:
        self.folder = folder
        keys = [case.key for case in cases]
        with self._writing():
            if not set(self._earlier_cases()) <= set(keys):
                self._set_aside()
            (folder / CASES).mkdir(parents=True, exist_ok=True)
        self._manifest = {"format": FORMAT, "varied": list(cases[0].values), "versions": cases[0].versions}
        self._manifest["cases"] = keys
        self._write(MANIFEST, json.dumps(self._manifest, indent=1).encode())

    def _earlier_cases(self) -> list[str]:
        manifest = _read(self.folder / MANIFEST)
        if isinstance(version := manifest.get("format"), int) and version > FORMAT:
            raise BessError(
                f"{self.folder} holds a sweep in format {version}, and this release writes format {FORMAT}. "
                "Upgrade pp-bess-mpc, or choose another folder."
            )
        if version == FORMAT and isinstance(manifest.get("cases"), list):
            return manifest["cases"]
        if foreign := [name for name in (TABLE, PLOT, MANIFEST, CASES) if os.path.lexists(self.folder / name)]:
            raise BessError(f"{self.folder} holds {foreign[0]}, which is not from a sweep. Choose another folder.")
        return []

    def _set_aside(self) -> None:
        if (self.folder / TABLE).exists():
            names = (self.folder / f"earlier-{number}" for number in itertools.count(1))
            aside = next(path for path in names if not os.path.lexists(path))
            aside.mkdir()
            for name in (TABLE, PLOT):
                if (self.folder / name).exists():
                    os.replace(self.folder / name, aside / name)
            (aside / MANIFEST).write_bytes((self.folder / MANIFEST).read_bytes())

    def finished(self, case: Case) -> Outcome | None:
        """A file that is damaged, or in another format, counts as a case still to run."""
        stored = _read(self.folder / CASES / f"{case.key}.json")
        whole = isinstance(stored.get("summary"), dict) and isinstance(stored.get("notes"), list)
        return stored if whole and stored.get("format") == FORMAT else None

    def keep(self, case: Case, outcome: Outcome) -> None:
        stored = {"format": FORMAT, "study": case.document, "files": case.files, "versions": case.versions, **outcome}
        self._write(f"{CASES}/{case.key}.json", json.dumps(stored, indent=1, default=str).encode())

    def write_table(self, table: pd.DataFrame) -> None:
        text = table.astype(object).map(lambda cell: guarded(cell) if isinstance(cell, str) else cell)
        self._write(TABLE, text.rename(columns=guarded).to_csv(index=False).encode("utf-8-sig", "replace"))

    def write_plot(self, picture: bytes) -> None:
        self._write(PLOT, picture)

    def _write(self, name: str, content: bytes) -> None:
        """A reader sees the old file or the new, never a part."""
        unfinished = self.folder / CASES / f"unfinished-{uuid.uuid4().hex}"
        with self._writing():
            try:
                unfinished.write_bytes(content)
                os.replace(unfinished, self.folder / name)
            finally:
                unfinished.unlink(missing_ok=True)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise BessError(
                f"Cannot write in {self.folder}: {error}. Close any program that has its files open, or choose another "
                "folder."
            ) from None


def _read(path: Path) -> dict[str, Any]:
    try:
        stored = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return stored if isinstance(stored, dict) else {}
