"""`pp-bess-mpc new`: a copy of a ready study to start from."""

import shutil
from pathlib import Path

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.study.faults import suggestion

_PACKAGE = Path(__file__).parents[2]


def ready_studies() -> dict[str, Path]:
    """Their folders by name. A wheel has them inside the package, and a checkout beside it."""
    home = _PACKAGE / "networks" if (_PACKAGE / "networks").is_dir() else _PACKAGE.parent / "networks"
    return {file.parent.name: file.parent for file in sorted(home.glob("*/study.toml"))}


def write_study(folder: Path, like: str) -> list[str]:
    """Returns the names of the files. The folder may hold others already, such as the user's own data."""
    ready = ready_studies()
    if like not in ready:
        raise BessError(f"There is no ready study {like!r}.{suggestion(like, ready)} There are {', '.join(ready)}.")
    if folder.exists() and not folder.is_dir():
        raise BessError(f"{folder} is a file. Name a folder.")
    names = sorted(file.name for file in ready[like].iterdir() if file.is_file())
    if taken := [name for name in names if (folder / name).exists()]:
        raise BessError(f"{folder} already has {' and '.join(taken)}, so nothing was written. Name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        shutil.copyfile(ready[like] / name, folder / name)
    return names
