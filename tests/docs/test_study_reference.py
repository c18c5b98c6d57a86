"""The references of the study file and the command line leave nothing out, and say what the code does."""

import importlib
import re
from pathlib import Path

import pytest

from pp_bess_mpc.study.schema.units import BatterySpec
from pp_bess_mpc.study.schema.values import Table

pytest.importorskip("sphinx")


@pytest.fixture
def extension(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "docs/_ext")
    return importlib.import_module


def test_every_table_and_key_is_described(extension):
    keys = extension("study_keys")
    tables = keys.all_tables()
    assert [table.__name__ for table in tables if not table.__doc__] == []
    assert [(one.__name__, key) for one in tables for key in one.model_fields if not keys.description(one, key)] == []


def test_a_key_with_no_docstring_and_no_argument_has_no_description(extension):
    class Later(Table):
        arguments_of = BatterySpec.arguments_of

        sn_mva: float
        colour: str

    keys = extension("study_keys")
    assert keys.description(Later, "sn_mva").endswith("(As in `create_battery`.)")
    assert keys.description(Later, "colour") == ""


@pytest.mark.parametrize(
    "entry",
    [
        "`max_e_mwh`\n: *number ≥ 0; MWh; required*",
        "`soc_percent`\n: *number ≥ 0 and ≤ 100; %; default `50`*",  # The default is that of create_battery.
        '`reserve_direction`\n: *`"up"`, `"down"` or `"both"`; default `"both"`*',
        "`curtail`\n: *`true`, `false` or list of indices or names; default `false`*",
        "`parallel`\n: *whole number ≥ 1 and ≤ 100; for `line`, `trafo`*",
        "`life_years`\n: *number > 0; years*",  # [finance] goes before the default of size_batteries.
    ],
)
def test_a_key_has_its_type_unit_and_default(extension, entry):
    assert entry in extension("study_keys").reference()


def test_each_command_has_its_own_flags(extension):
    sections = dict(re.findall(r"^## `(\w+)`\n(.*?)(?=^## |\Z)", extension("command_line").reference(), re.M | re.S))
    assert list(sections) == ["new", "demo", "run", "schedule", "size", "host", "check", "sweep"]
    assert re.findall(r"^`(.*)`\n: \w", sections["check"], re.M) == ["STUDY", "--controller FILE"]
