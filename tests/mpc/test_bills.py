"""Meters, demand charges and contracts, against a separate MILP, pandapower's own logs and cases worked by hand."""

import pickle
import re

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.control import codec
from pp_bess_mpc.mpc.objective import compiled_term
from tests.support import site_milp as milp
from tests.support.nets import At, controlled, drive, events, feeder, island, plate, run, setting
from tests.support.site_milp import demand_charge, energy_bill

SITE = ("line", 0)
# A month ends, and the run starts in the middle of a meter interval.
TIMES = pd.date_range("2025-01-31 15:30", periods=36, freq="30min", tz="Europe/Berlin")
_RANDOM = np.random.default_rng(4)
LOAD = 0.3 + 0.6 * _RANDOM.random(36)
PV = np.where(np.arange(36) % 18 // 3 == 2, 1.3, 0.0)
BUY = pd.Series(120 + 200 * _RANDOM.random(36), TIMES)
MONTHS, DAYS, HOURS = TIMES.month.to_numpy(), TIMES.day.to_numpy(), TIMES.hour.to_numpy()
KEPT = pd.Series(np.where(HOURS < 12, 45.0, 20.0), TIMES)
CASES = {
    "peak": (bess.Peak(400, at=SITE, period="month"), milp.Peak(400, MONTHS, np.arange(36))),
    "interval": (bess.Peak(400, at=SITE, period=7, average_minutes=60), milp.Peak(400, np.arange(36) // 7, HOURS)),
    "reached": (
        bess.Peak(400, at=SITE, period="day", average_minutes=120, reached_mw=0.6),
        milp.Peak(400, DAYS, HOURS // 2, 0.6),
    ),
    "grid": (bess.GridLimit(0.85, 0.6, at=SITE), milp.GridLimit(0.85, 0.6)),
    "soc": (bess.Reserve(KEPT), milp.EnergyReserve(KEPT)),
    "free": (bess.Reserve(mw=0.15, hours=1.5), milp.PowerReserves([milp.Reserve(0.15, 1.5)])),
    "cycles": (bess.Cycles(0.9), milp.Cycles(0.9, DAYS)),
    "ramp": (bess.Ramp(0.5 / 30), milp.Ramp(0.5)),
}
TOGETHER = ["interval", "grid", "soc", "free", "cycles", "ramp"]


def site():
    """A neighbour, outside the meter, draws far more than the site."""
    net = plate(LOAD, PV, soc_percent=50, labels=TIMES, max_e_mwh=2)
    drive(net, "load", "p_mw", pp.create_load(net, 0, 0), 3 * LOAD[::-1], TIMES)
    return net


def least_bill(*rules):
    parts = milp.Load(LOAD - PV), milp.Battery(2, 1, 0.9, 1), milp.EnergyCost(BUY, 50)
    return milp.best(len(LOAD), 0.5, [*parts, *rules]).cost


def tariff(names):
    return bess.EnergyCost(BUY, 50, at=SITE) + sum(CASES[name][0] for name in names)


@pytest.mark.slow
@pytest.mark.parametrize("names", [*([name] for name in CASES), TOGETHER], ids="+".join)
def test_the_bill_is_the_least_possible_and_equals_that_from_the_logs(names):
    net, rules = site(), [CASES[name][1] for name in names]
    mpc = bess.MPCController(net, 30, 36, objective=tariff(names))
    logged = run(net, TIMES, [("res_line", "p_from_mw")])["res_line.p_from_mw"][0]
    summary = mpc.result.summary
    assert summary["violation_steps"] == summary["fallback_steps"] == 0
    assert summary["cost"] == pytest.approx(least_bill(*rules), rel=2e-4)
    assert summary["cost"] > 1.005 * least_bill()
    peaks = [demand_charge(logged, **vars(rule)) for rule in rules if isinstance(rule, milp.Peak)]
    from_logs = energy_bill(logged, BUY, 50, 0.5) + sum(peaks)
    assert summary["cost"] == pytest.approx(from_logs, rel=1e-12)
    assert mpc.result.bill.cost.sum() == pytest.approx(from_logs, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "reload", [lambda net: pp.from_json_string(pp.to_json(net)), lambda net: pickle.loads(pickle.dumps(net))]
)
def test_what_has_happened_counts_after_saving_and_loading(reload):
    """The cut falls within a day, a period and a meter interval."""
    objective = bess.EnergyCost(BUY.reset_index(drop=True), 50, at=SITE) + bess.Cycles(1.2) + bess.Ramp(0.01)
    objective += bess.Peak(400, at=SITE, period=20, average_minutes=120)
    whole = controlled(plate(LOAD, PV, 50, max_e_mwh=2), range(24), 30, 12, objective=objective)
    net = plate(LOAD, PV, 50, max_e_mwh=2)
    bess.MPCController(net, 30, 12, objective=objective)
    run(net, range(14))
    net = reload(net)
    run(net, range(14, 24))
    resumed = net.controller.object.iloc[-1].result
    assert np.allclose(resumed.p_mw, whole.p_mw, atol=2e-3)
    assert resumed.summary["cost"] == pytest.approx(whole.summary["cost"], rel=1e-4)


def test_blocks_keep_every_contract_and_compile_once_for_each_number_of_them(monkeypatch):
    compiled, real = [], compiled_term.compile_problem
    monkeypatch.setattr(compiled_term, "compile_problem", lambda *given: compiled.append(1) or real(*given))
    result = controlled(site(), TIMES[:18], 30, [1, 1, 2, 3, 5, 6], objective=tariff(TOGETHER))
    assert result.summary["violation_steps"] == result.summary["fallback_steps"] == 0
    assert len(compiled) <= 7


@pytest.mark.parametrize("blocks", [[1] * 12, [1, 2, 9], [1, 5, 1, 5], [1, 11]])
@pytest.mark.parametrize("minutes", [60, 180, 240])
def test_blocks_may_cut_across_meter_intervals(blocks, minutes):
    """Energy is cheapest first, but each MW above the level that twelve hours need costs more than it saves."""
    objective = bess.Peak(1000, average_minutes=minutes) + bess.EnergyCost(pd.Series([10.0] + [11.0] * 11))
    objective += bess.Reserve(pd.Series([0] * 11 + [100]))
    result = controlled(plate([0.5] * 12, efficiency=1, max_e_mwh=1.2), range(12), 60, blocks, objective=objective)
    assert result.summary["cost_peak"] == pytest.approx(600, rel=1e-3)


def test_a_block_is_split_at_midnight():
    """Today's cycles are worth using now only if tomorrow's are seen to be separate."""
    times = pd.date_range("2025-05-01 22:00", periods=5, freq="h")
    objective = bess.EnergyCost(pd.Series([100, 10, 300, 300, 300], times)) + bess.Cycles(0.25)
    net = plate([0] * 5, soc_percent=100, efficiency=1, labels=times)
    p_mw = controlled(net, times, 60, [1, 4], objective=objective).p_mw[0]
    assert p_mw.iloc[0] == pytest.approx(-0.25, abs=1e-3)
    assert p_mw.iloc[2:].sum() == pytest.approx(-0.25, abs=1e-3)


@pytest.mark.parametrize(("day", "hours"), [("2025-03-30", 23), ("2025-10-26", 25)])
def test_days_and_intervals_follow_a_clock_change(day, hours):
    times = pd.date_range(day, periods=2 * hours + 2, freq="30min", tz="Europe/Berlin")
    load = np.full(len(times), 0.1)
    load[[4, 5, 2 * hours - 1, 2 * hours]] = 0.9, 0.7, 0.5, 0.3
    net = plate(load, labels=times.tz_convert("UTC"))
    idle = bess.IdleController(net, 30, objective=bess.Peak(100, period="day", average_minutes=60))
    run(net, times)
    assert idle.result.bill.period.tolist() == [day, str(times[-1].date())]
    assert idle.result.bill.quantity.tolist() == pytest.approx([0.8, 0.2], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "times", [pd.RangeIndex(24), pd.date_range("2025-10-25", periods=24, freq="2h", tz="Europe/Berlin")]
)
def test_tomorrows_prices_are_unknown_until_they_are_published(times):
    """Today is cheapest at 10:00, and next at 14:00. Only tomorrow's true prices make it worth charging."""
    prices = pd.Series(100.0, times)
    prices.iloc[[5, 7, 14]] = 90, 95, 900
    objective = {time: bess.EnergyCost(prices, published=time) + bess.Wear(20) for time in (None, "13:00", "10:00")}
    results = {
        time: controlled(plate([0] * 24, labels=times), times[:16], 120, 24, objective=one)
        for time, one in objective.items()
    }
    assert {time: one.p_mw[0].argmax() for time, one in results.items()} == {None: 5, "13:00": 7, "10:00": 5}
    late = results["13:00"]
    assert late.summary["cost_energy_cost"] == pytest.approx(2 * late.steps.grid_mw @ prices.iloc[:16])


def test_the_last_known_day_stands_in():
    """The morning was dear, so the controller expects tomorrow's to be, and charges for it in vain."""
    prices = pd.Series([900, 100, 50, 100, 100, 100, 100, 100.0])
    objective = bess.EnergyCost(prices, published="13:00") + bess.Wear(30)
    result = controlled(plate([0] * 8), range(4), 360, 4, objective=objective)
    assert result.soc_percent[0][2] == pytest.approx(100, abs=0.1)


def metered(net, *meters):
    idle = bess.IdleController(net, 60, objective=sum(bess.EnergyCost(100, 0, at=at) for at in meters))
    run(net, [0])
    return idle.result.meter_mw.iloc[0].tolist()


def test_import_is_the_flow_away_from_the_grid_at_the_nearer_or_the_named_end():
    net = feeder()
    net.line.loc[0, ["from_bus", "to_bus"]] = 2, 1
    readings = metered(net, ("line", 0), ("line", 0, "from"), ("trafo", 0), ("trafo", 0, "lv"), ("ext_grid", 0))
    line, trafo = net.res_line.loc[0], net.res_trafo.loc[0]
    assert readings == [line.p_to_mw, -line.p_from_mw, trafo.p_hv_mw, -trafo.p_lv_mw, net.res_ext_grid.p_mw[0]]
    assert min(readings) > 0.02 - 1e-6


def two_grids():
    net = feeder()
    pp.create_ext_grid(net, 3, va_degree=-150)
    net.storage.bus = 2
    return net


def three_windings():
    net = feeder()
    high, middle = pp.create_bus(net, 110), pp.create_bus(net, 10)
    net.ext_grid.bus = high
    pp.create_transformer3w(net, high, 0, middle, "63/25/38 MVA 110/20/10 kV")
    pp.create_load(net, middle, 1.0)
    return net


@pytest.mark.parametrize(
    ("build", "at", "table", "column", "sign"),
    [
        (feeder, ("trafo", 0, "lv"), "res_trafo", "p_lv_mw", -1),
        (feeder, ("line", 0), "res_line", "p_from_mw", 1),
        (two_grids, ("ext_grid", 1), "res_ext_grid", "p_mw", 1),
        (two_grids, ("line", 1, "to"), "res_line", "p_to_mw", 1),
        (three_windings, ("trafo3w", 0, "mv"), "res_trafo3w", "p_mv_mw", -1),
    ],
)
@pytest.mark.parametrize("formulation", ["convex", "nonconvex"])
def test_a_limit_is_held_at_any_meter(build, at, table, column, sign, formulation):
    net, objective = build(), bess.GridLimit(0.02, at=at) + bess.Wear(1)
    result = controlled(net, [19], horizon=1, objective=objective, formulation=formulation)
    assert sign * net[table][column][at[1]] == pytest.approx(0.02, abs=1e-4)
    assert result.summary["violation_steps"] == 0


@pytest.mark.slow
def test_two_customers_are_each_served_by_their_own_battery():
    net = plate([0.2, 1.0], efficiency=1)
    bus = pp.create_bus(net, 20)
    pp.create_line_from_parameters(net, bus, 0, 1e-3, 1e-3, 0.1, 0, 100)
    drive(net, "load", "p_mw", pp.create_load(net, bus, 0), [0.9, 0.1])
    bess.create_battery(net, bus, 1, 1, soc_percent=40, efficiency=1)
    bill = controlled(net, range(2), objective=bess.Peak(10, at=SITE) + bess.Peak(30, at=("line", 1))).bill
    assert bill.meter.tolist() == ["line 0", "line 1"]
    assert bill.cost.tolist() == pytest.approx([6, 15], rel=1e-3)


def test_a_meter_on_a_dead_branch_reads_zero():
    net = feeder()
    net.line.loc[0, "in_service"] = False
    At(net, {1: setting("line", "in_service", 0, True)})
    net.storage.bus = 1
    result = controlled(net, range(2), objective=bess.EnergyCost(100, at=SITE) + bess.GridLimit(1, at=SITE))
    assert result.meter_mw["line 0"].tolist() == pytest.approx([0, 0.02], abs=1e-3)


def test_each_contract_is_judged_on_what_a_baseline_did():
    objective = bess.GridLimit(0.5, 0.2, at=SITE) + bess.Reserve(30) + bess.Reserve(mw=0.25) + bess.Cycles(0.5)
    net = plate([0.4, 1.3, 0], [0, 0, 1.5], soc_percent=100, efficiency=1)
    rule = bess.SelfConsumptionController(net, 60, objective=objective + bess.Ramp(0.01))
    run(net, range(3))
    assert rule.result.p_mw[0].tolist() == pytest.approx([-0.4, -0.6, 1])
    assert {(one.step, one.kind, one.unit): one.size for one in rule.result.events.itertuples()} == pytest.approx(
        {
            (0, "power_reserve", "MW"): 0.05,
            (1, "import_limit", "MW"): 0.2,
            (1, "reserve", "%"): 30,
            (1, "power_reserve", "MW"): 0.25,
            (1, "cycles", "MWh"): 0.5,
            (2, "export_limit", "MW"): 0.3,
            (2, "power_reserve", "MW"): 0.25,
            (2, "ramp", "MW/min"): 1 / 60,
        },
        abs=1e-5,
    )
    assert rule.result.steps.violation.tolist() == [True, True, True]


def test_a_contract_that_cannot_be_held_is_passed_as_little_as_possible():
    result = controlled(plate([0] * 3, efficiency=1, sn_mva=0.3), range(3), objective=bess.Reserve(70))
    assert events(result, "reserve")["size"].tolist() == pytest.approx([40, 10], abs=0.05)


def test_an_export_limit_curtails_only_what_the_battery_cannot_take():
    limit = pd.Series([np.inf, 0.5, np.inf, np.inf])
    net = plate([0] * 4, [2, 2, 2, 2], efficiency=1)
    result = controlled(net, range(4), horizon=[1, 3], curtail=True, objective=bess.GridLimit(export_mw=limit))
    assert result.steps.curtailed_mw.tolist() == pytest.approx([0, 0.5, 0, 0], abs=2e-3)


def test_a_ramp_counts_from_the_power_in_the_row():
    net = plate([0] * 2, soc_percent=50, max_e_mwh=10)
    net.storage.p_mw = 0.9
    result = controlled(net, range(2), objective=bess.EnergyCost(100) + bess.Ramp(0.005))
    assert result.p_mw[0].tolist() == pytest.approx([0.6, 0.3], abs=1e-3)


def test_batteries_share_a_power_reserve():
    net = plate([0], soc_percent=100, efficiency=1, max_e_mwh=4)
    bess.create_battery(net, 1, 4, 1, soc_percent=50, efficiency=1)
    result = controlled(net, [0], objective=bess.EnergyCost(100) + bess.Reserve(mw=1.2))
    assert result.steps.battery_mw[0] == pytest.approx(-0.8, abs=1e-3)
    assert result.summary["violation_steps"] == 0


@pytest.mark.parametrize("reserve", [bess.Reserve(100), bess.Reserve(mw=5)], ids=repr)
def test_a_reserve_that_an_island_cannot_hold_is_reported_and_sheds_nothing(reserve):
    result = controlled(island(60, 0, 2), range(2), 1, 2, objective=bess.Losses() + reserve)
    assert result.summary["violation_steps"] == 2 and result.summary["shed_mwh"] == 0


def test_no_contract_is_worth_a_blackout():
    result = controlled(island(60, 0, 2), range(2), 60, 2, objective=bess.Losses() + bess.Cycles(0))
    assert result.summary["blackout_steps"] == 0


class Budget(bess.Term):
    """No more than this much energy through the site's meter in the whole run."""

    def __init__(self, mwh):
        self.mwh = mwh

    def constraints(self, plan):
        used = plan.so_far(lambda past: past.meter_mw["line 0"].sum())
        return [used + cp.cumsum(cp.multiply(plan.hours, plan.meter_mw(SITE))) <= self.mwh]


def test_a_custom_term_reads_a_meter_and_the_run_so_far():
    objective = Budget(1.0) + bess.Wear(1)
    result = controlled(plate([0.4] * 5, soc_percent=70, efficiency=1), range(5), horizon=1, objective=objective)
    assert result.meter_mw["line 0"].tolist() == pytest.approx([0.4, 0.4, 0.2, 0, 0.3], abs=1e-3)
    assert events(result, "constraint")["size"].tolist() == pytest.approx([0.3], abs=1e-3)


class Nested(bess.Term):
    def cost(self, plan):
        return 2 * bess.Peak(1, period=4).cost(plan)


class Unready(bess.Term):
    def cost(self, plan):
        return plan.so_far(lambda past: past.steps.grid_mw.max()) * cp.sum(plan.grid_mw)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda: bess.Peak(1, at=("bus", 0)), "not understood"),
        (lambda: bess.Peak(1, at=("line", 0, "hv")), "'from', 'to'"),
        (lambda: bess.Peak(1, at=("line", 7)), "no such row"),
        (lambda: bess.Peak(1, at=("line", 1)), "Name the side"),
        (lambda: bess.Peak(1, period="week"), "number of steps"),
        (lambda: bess.Peak(1, period="month"), "not Timestamps"),
        (lambda: bess.Peak(1, average_minutes=90), "no whole number"),
        (lambda: bess.EnergyCost(1, published="25:00"), "time of day"),
        (lambda: bess.GridLimit(), "nothing to limit"),
        (lambda: bess.GridLimit(export_mw=-1), "negative"),
        (lambda: bess.GridLimit(pd.Series([1, np.nan])), "NaN"),
        (lambda: bess.Reserve(30, mw=1), "either"),
        (lambda: bess.Reserve(130), "at most 100"),
        (Nested, "cannot be part of another"),
        (Unready, "in the first step too"),
    ],
)
def test_bad_input_names_its_cause(term, message):
    with pytest.raises(bess.BessError, match=message):
        controlled(two_grids(), range(2), objective=term())


@pytest.mark.slow
def test_the_bill_is_saved_and_shown_beside_the_baseline(tmp_path):
    times = pd.date_range("2025-01-31 22:00", periods=4, freq="h")
    net = plate([0.2, 1.0, 0.4, 0.4], efficiency=1, labels=times)
    net.line["name"] = "<Works>"
    objective = bess.EnergyCost(100, at=SITE) + bess.Peak(500, at=SITE, period="month") + bess.Wear(1)
    result = controlled(net, times, objective=objective + bess.EnergyCost(10))
    at_site = result.bill[result.bill.meter == "line 0"].groupby(["period", "term"]).cost.sum()
    assert at_site.tolist() == pytest.approx([120, 300, 80, 200], abs=0.1)
    assert at_site.index.tolist() == [
        (month, term) for month in ("2025-01", "2025-02") for term in ("energy_cost", "peak")
    ]
    assert result.prices.iloc[0]["energy_cost_buy at grid"] == 10

    loaded = bess.Result.load(result.save(tmp_path / "first"))
    pd.testing.assert_frame_equal(loaded.bill, result.bill)
    page = (loaded.save(tmp_path / "second") / "report.html").read_text("utf-8")
    text = " ".join(re.sub("<[^>]*>", " ", page).split())
    assert "At &lt;Works&gt;" in text
    assert re.search(r"2025-01 Peak 600\.\d kW 300\.0\d 1,000 kW 500\.00", text)
    assert re.search(r"Peak billed at &lt;Works&gt; 600\.\d kW 1,000 kW with no battery", text)
    assert (tmp_path / "second" / "meters.png").exists()


class Together(bess.Term):
    def constraints(self, plan):
        return [plan.element_mw("gen", 0) + plan.element_mw("sgen", 0) <= 0.6 * plan.element_mw("load", 0)]


@pytest.mark.filterwarnings("ignore:gen 0")
def test_a_custom_term_reads_a_dispatched_generator():
    net = feeder(load=[0.05], pv=[0.01])
    pp.create_gen(net, 2, 0.005, min_p_mw=0, max_p_mw=0.1, min_q_mvar=-0.01, max_q_mvar=0.01)
    result = controlled(net, [0], objective=bess.EnergyCost(100) + Together(), dispatch={"gen": [0]})
    assert net.res_gen.p_mw[0] == result.element_mw["gen 0"][0] == pytest.approx(0.02, abs=1e-5)


def test_a_term_stored_before_it_had_a_meter_equals_a_new_one():
    for name, state, new in [
        ("Peak", {"price": 5.0}, bess.Peak(5)),
        ("EnergyCost", {"buy": 5.0, "sell": None}, bess.EnergyCost(5)),
        ("SelfConsumption", {"price": 5.0}, bess.SelfConsumption(5)),
    ]:
        old = codec.decode({"is": "ours", "name": name, "state": codec.encode(state, portable=True)})
        assert codec.is_same(old, new)
        assert controlled(plate([2]), [0], objective=old).summary["cost"] == pytest.approx(10, abs=1e-3)
