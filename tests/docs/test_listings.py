"""The pages that list a result's contents and the net's columns leave nothing out."""

import inspect
import pydoc
import re
import runpy

import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.grid.inventory import EVERY_COLUMN, INVENTORY, OPTIONS, Use, columns
from pp_bess_mpc.results.data import STEP_TABLES, TABLES
from pp_bess_mpc.results.events import KINDS
from pp_bess_mpc.results.folder import PLOTS
from tests.support.results import ROOT, SAMPLE

with_listings = runpy.run_path(str(ROOT / "docs/_ext/listings.py"))["with_listings"]


def page(name):
    return with_listings((ROOT / "docs/reference" / name).read_text("utf-8"))


def test_the_page_and_the_help_name_all_that_a_result_holds():
    net = bess.cases.ieee13_microgrid()
    island = bess.MPCController(net, 1, 2, explain=True).run(net, [0])
    names = [*TABLES, *KINDS, *(key for key in island.summary if not key.startswith("cost_"))]
    names += [name for name in (*vars(island), "units") if not name.startswith("_")]
    names += [name for table in TABLES if table not in STEP_TABLES for name in getattr(island, table)]
    names += [*island.steps, *island.units, *bess.Result.load(SAMPLE.with_name("format_3")).prices]
    manual, shown = page("result.md"), set(re.findall(r"\w+", pydoc.render_doc(bess.Result)))
    assert len(set(names)) > 170
    assert [name for name in (*names, *PLOTS) if f"`{name}`" not in manual] == []
    assert [name for name in names if name not in shown] == []


@pytest.mark.parametrize("entry", INVENTORY, ids=lambda entry: entry.what[:30])
def test_the_support_page_shows_the_inventory(entry):
    text = page("pandapower-support.md")
    assert f"| {entry.what} | {entry.treatment} | {entry.how} |" in text
    for table, name in entry.places():
        place = "load-flow options" if table == OPTIONS else f"`{table}`"
        row = re.search(rf"^\| {place} \| {entry.treatment} \| (.*) \|$", text, re.MULTILINE)[1]
        assert ("every column" if name == EVERY_COLUMN else f"`{name}`") in row


def test_the_columns_page_has_every_column_that_steers_the_controller():
    described = page("columns.md").split("## Columns that are known ahead")[0]
    steering = columns(Use.LIMITS | Use.DEVICES | Use.ROLES | Use.COSTS | Use.STATE) - columns(Use.NETWORK)
    pandapowers_own = {"df", "max_i_ka", "et", "element", "power_type"}
    names = {name for _, name in steering} - pandapowers_own - {"backlog_parts"}  # Only a run writes the last.
    assert len(names) > 35 and [name for name in names if f"`{name}`" not in described] == []
    for name in names & set(inspect.signature(bess.create_battery).parameters):
        assert re.search(rf"^\| [^|]*`{name}`.*pp_bess_mpc\.create_battery", described, re.MULTILINE), name
