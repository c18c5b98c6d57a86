"""Opening the TOML and JSON files that users name, however an editor has saved them."""

import json
import os
import re
import tomllib
import warnings
from pathlib import Path
from typing import Any

from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.profiles.files.decoding import GARBLED
from pp_bess_mpc.study.faults import suggestion
from pp_bess_mpc.study.schema.study import FORMAT

MAX_TOML_BYTES = 5_000_000
_QUOTED_PATH = re.compile(r'\b(?:file|weather)"?\s*=\s*"[^"\n]*"')
_PASTED = re.compile(r"[\xa0\u200b\u202f]|^```\w*$", re.MULTILINE)
"""What text copied from a web page brings along."""
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")
_SEPARATOR = re.compile(r"\\\\|\\(?!u[0-9a-fA-F]{4})")


def existing(path: Path) -> Path:
    if os.path.isdir(path):
        raise BessError(f"{path} is a folder. Name a file in it.")
    if not os.path.isfile(path):
        beside = os.listdir(path.parent) if os.access(path.parent, os.R_OK) and path.parent.is_dir() else []
        raise BessError(f"There is no file {path}.{suggestion(path.name, beside)}")
    return path


def locate(folder: Path, written: str) -> Path:
    """The file that a document in `folder` names. Either kind of slash separates folders."""
    return existing(folder / os.path.expanduser(written.strip().replace("\\", "/")))


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        if (size := existing(path).stat().st_size) > limit:
            raise BessError(f"{path} has {size:,} bytes, and the limit for such a file is {limit:,}.")
        return path.read_bytes()
    except OSError as error:
        raise BessError(f"{path} cannot be read: {error.strerror}.") from None


def read_text(path: Path, limit: int) -> str:
    """Bytes that are not UTF-8 are taken as cp1252, with a warning unless the whole is plainly in that code page."""
    data = read_bytes(path, limit)
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeError:
        text, as_utf8 = data.decode("cp1252", "replace"), data.decode("utf-8", "surrogateescape")
        is_mixed = len(as_utf8) < len(data) and not any(map(GARBLED.search, _STRAY_BYTES.findall(as_utf8)))
        if is_mixed:
            text = _STRAY_BYTES.sub(_as_cp1252, as_utf8)
            note = f"{path} is UTF-8 with some bytes of another encoding, which were read as cp1252. Save it as UTF-8."
            warnings.warn(note, BessWarning, stacklevel=2)
        elif garbled := GARBLED.search(text):
            note = f"{path} is not UTF-8, and {garbled[0][:20]!r} in it looks garbled. Save it as UTF-8."
            warnings.warn(note, BessWarning, stacklevel=2)
    return re.sub(r"\r\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a")


def _as_cp1252(run: re.Match[str]) -> str:
    return run[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def read_toml(path: Path) -> dict[str, Any]:
    """A study or controller file, once its format is known to be ours."""
    text = read_text(path, MAX_TOML_BYTES)
    # TOML would read the \t of "data\tariff.csv" as a tab.
    text = _QUOTED_PATH.sub(lambda found: _SEPARATOR.sub("/", found[0]), text)
    try:
        document = _parsed(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise BessError(f"{path} is not valid TOML: {error}.{_about_line(text, str(error))}") from None
    version = document.get("format")
    if type(version) is int and version > FORMAT:
        raise BessError(f"{path} is in format {version}, and this release reads up to {FORMAT}. Upgrade pp-bess-mpc.")
    if type(version) is not int or version < 1:
        raise BessError(f"{path} must have a line such as format = 1 or format = {FORMAT} at its top, without quotes.")
    return document


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(_PASTED.sub(" ", text))


def _about_line(text: str, message: str) -> str:
    found = re.search(r"at line (\d+)", message)
    if not found:
        return ""
    line = text.split("\n")[int(found[1]) - 1]
    hints = {
        "[\u2018\u2019\u201c-\u201e]": " Use straight quotation marks.",
        r"=\s*-?\d+,\d": " Write decimals with a point.",
        r"=\s*(True|False|TRUE|FALSE)\b": " Write true and false in lower case.",
        r"=\s*(?!true|false)[A-Za-z]": " Put text in quotes.",
        r"\\": " Put text with a backslash in single quotes.",
    }
    hint = next((hint for pattern, hint in hints.items() if re.search(pattern, line)), "")
    return f" The line is {line.strip()[:120]!r}.{hint}"
