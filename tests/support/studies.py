"""Small studies for the tests of study files, the command line and sweeps."""

import copy
import json
import shutil
import warnings
from datetime import date
from pathlib import Path

import pp_bess_mpc as bess

ROOT = Path(__file__).parents[2]
SAMPLE = ROOT / "tests" / "samples" / "studies" / "format-1"
LOAD = {"file": "load.csv", "element": "load", "unit": "kW"}
PV = {"file": "pv.csv", "element": "sgen", "unit": "Wh", "columns": {"Inverter": "Roof"}}
BATTERY = {"bus": "End", "max_e_mwh": 0.04, "sn_mva": 0.02}
PLAIN = {
    "format": 1,
    "net": {"file": "net.json"},
    "profiles": [LOAD, PV],
    "batteries": [BATTERY],
    "controller": {"horizon_steps": 4},
}
FAILING_TERM = """
import pp_bess_mpc as bess

class Stop(bess.Term):
    def __init__(self, at):
        self.at = at

    def _loss_price(self, outlook):
        if getattr(outlook, "places", None) is not None and outlook.places[0] == self.at:
            {}
        return 1.0
"""


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {as_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return value.isoformat() if isinstance(value, date) else json.dumps(value)


def write_study(folder, changes=(), files=()):
    """The plain study beside the sample's files. `changes` has dotted keys, and None removes a key."""
    shutil.copytree(SAMPLE, folder, dirs_exist_ok=True)
    document = copy.deepcopy(PLAIN)
    for key, value in dict(changes).items():
        *parents, last = (int(part) if part.isdigit() else part for part in key.split("."))
        table = document
        for part in parents:
            table = table[part] if isinstance(part, int) else table.setdefault(part, {})
        if value is None:
            del table[last]
        else:
            table[last] = copy.deepcopy(value)
    for name, text in dict(files).items():
        (folder / name).write_text(text, encoding="utf-8")
    (folder / "study.toml").write_text("".join(f"{key} = {as_toml(value)}\n" for key, value in document.items()))
    return folder / "study.toml"


def run(path, steps=3, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bess.BessWarning)
        return bess.run_study(path, steps=steps, **options)


def stopping_at(step, statement):
    """The changes and files of a study whose objective runs `statement` at that step."""
    custom = [{"file": "stop.py", "term": "Stop", "arguments": {"at": step}}]
    return {"controller.objective": {"custom": custom}}, {"stop.py": FAILING_TERM.format(statement)}
