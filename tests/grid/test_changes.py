"""Whatever a plan reads may change in a run, and the controller then does what a fresh one would."""

import copy
import os
import random
from contextlib import nullcontext
from functools import cache
from unittest.mock import Mock

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.grid.inventory import EVERY_COLUMN, INVENTORY, OPTIONS, Use, columns
from tests.support.changing_nets import CHANGES, change_for
from tests.support.nets import At, drive, run

pytestmark = pytest.mark.filterwarnings("ignore")

READ = columns(~Use(0))
COLUMNS = sorted(
    next(one for one in CHANGES if one[0] == table) if name == EVERY_COLUMN else (table, name) for table, name in READ
)
DRAWN = COLUMNS if os.environ.get("PP_BESS_MPC_EVERY_COLUMN") else random.Random(19).sample(COLUMNS, 8)
BEFORE, NOW = 17, 18
TYPICAL = dict.fromkeys(("p_mw", "q_mvar", "unit_p_mw", "shed_mw", "backlog_mwh"), 0.04)
TYPICAL |= {"soc_percent": 40, "vm_pu": 0.05, "unit_cost": 10, "line_loading_percent": 100, "steps": 0.04}
TOTALS = ["grid_mw", "load_mw", "loss_mw"]
UNSEEN = {"x0x_max", "r0x0_max", "g0_us_per_km", "shift_degree", "shift_mv_degree", "shift_lv_degree"}
"""No compared figure shows these: the nets are radial behind delta windings, and runpp_3ph's answer ignores g0."""
OF_THE_CHANGE_ITSELF = ["soc_written", "capacity"]


def test_every_honoured_column_has_a_use_and_a_change_to_try():
    honoured = {place for entry in INVENTORY if entry.treatment == "honoured" for place in entry.places()}
    assert {table for table, _ in honoured - READ} == {OPTIONS, "controller", "characteristic"}
    assert len([change_for(*column) for column in COLUMNS]) > 250


def controller(net, options):
    return bess.MPCController(net, 60, 3, stored_value=0, **options)


def load_flow(options):
    return {"run": pp.runpp_3ph, "numba": False} if options.get("three_phase") else {}


def without_controllers(net):
    table, net["controller"] = net.controller, net.controller.iloc[:0]
    net_copy = copy.deepcopy(net)
    net["controller"] = table
    return net_copy


def put(net, table, name, row, value):
    if name not in net[table]:
        net[table][name] = None if isinstance(value, str) else np.nan
    net[table].at[row, name] = value


def step_now(mpc, net, options):
    """The result, and the number of load flows that the step took."""
    arguments = {"run": pp.runpp} | load_flow(options)
    counted = Mock(wraps=arguments["run"], __name__=arguments["run"].__name__)
    mpc.step(net, NOW, **arguments | {"run": counted})
    return mpc.result, counted.call_count


def fresh_step(net, options):
    return step_now(controller(net, options), net, options)


def refusal_of(name):
    """A fresh controller refuses the only other `type` that there is, a delta."""
    return pytest.raises(bess.InputError, match="delta") if name == "type" else nullcontext()


@cache
def unchanged(make):
    net, options = copy.deepcopy(make())
    mpc = controller(net, options)
    mpc.step(net, BEFORE)
    mpc._plans.clear()
    mpc.step(net, NOW)
    return mpc.result


def differences(result, other, share):
    """In the step after the change, by more than this share of what is typical of each table."""
    found = []
    for name, typical in TYPICAL.items():
        ours, theirs = (getattr(one, name).loc[NOW].dropna() for one in (result, other))
        ours, theirs = (ours[TOTALS], theirs[TOTALS]) if name == "steps" else (ours, theirs)
        if set(ours.index) != set(theirs.index) or ((ours - theirs).abs() > share * typical).any():
            found.append((name, ours.to_dict(), theirs.to_dict()))
    ours, theirs = (
        set(one.events[(one.events.step == NOW) & ~one.events.kind.isin(OF_THE_CHANGE_ITSELF)].kind)
        for one in (result, other)
    )
    return found + [("events", ours, theirs)] * (ours != theirs)


def as_a_fresh_one_finds_it(net, table, name, row, value):
    net_copy = without_controllers(net)
    if (table, name) == ("storage", "max_e_mwh"):
        net_copy.storage.loc[row, "soc_percent"] *= net_copy.storage.max_e_mwh[row] / value
    put(net_copy, table, name, row, value)
    return net_copy


@pytest.mark.parametrize(("table", "name"), DRAWN)
def test_a_change_between_two_steps(table, name):
    make, row, value = change_for(table, name)
    net, options = copy.deepcopy(make())
    mpc = controller(net, options)
    mpc.step(net, BEFORE)
    net_copy = as_a_fresh_one_finds_it(net, table, name, row, value)
    put(net, table, name, row, value)
    mpc._plans.clear()  # Both then linearise at the same point, and can be compared closely.
    with refusal_of(name):
        (result, load_flows), (fresh, fresh_load_flows) = step_now(mpc, net, options), fresh_step(net_copy, options)
        assert not differences(result, fresh, 1e-4)
        assert mpc.result.steps.index.tolist() == [BEFORE, NOW]
        # No load flow had to show that the model was out of date.
        assert load_flows == fresh_load_flows > 0
        assert differences(mpc.result, unchanged(make), 1e-7) or name in UNSEEN


@pytest.mark.parametrize(("table", "name"), [one for one in DRAWN if one not in columns(Use.STATE)])
def test_a_change_by_a_profile(table, name):
    make, row, value = change_for(table, name)
    net, options = copy.deepcopy(make())
    old = net[table].at[row, name] if name in net[table] else None if isinstance(value, str) else np.nan
    put(net, table, name, row, old)
    drive(net, table, name, row, pd.Series([old] * NOW + [value] * 6))
    mpc, found = controller(net, options), []

    def before_the_change(net):
        found.append(as_a_fresh_one_finds_it(net, table, name, row, value))
        mpc._plans.clear()

    At(net, {NOW: before_the_change})
    with refusal_of(name):
        run(net, [BEFORE, NOW], **load_flow(options))
        assert not differences(mpc.result, fresh_step(found[0], options)[0], 1e-4)
        assert mpc.result.steps.index.tolist() == [BEFORE, NOW]
