"""A slack gen as a generating set, and as a grid."""

import pandapower as pp
import pytest

import pp_bess_mpc as bess
from tests.support.microgrids import site
from tests.support.nets import assert_sound, controlled, drive

OUTAGE = [False, True, True, False]


def with_standby(bus=1, price=300, outage=OUTAGE):
    """30 kW of load, for which the grid is lost in some of four hours."""
    net = site([0.03] * 4)
    pp.create_gen(net, bus, 0, slack=True, min_p_mw=0, max_p_mw=0.1, in_service=False)
    if price:
        pp.create_poly_cost(net, 0, "gen", price)
    drive(net, "ext_grid", "in_service", 0, [not lost for lost in outage])
    drive(net, "gen", "in_service", 0, outage)
    bess.create_battery(net, 1, 0.02, 0.02, soc_percent=0, efficiency=1.0)
    return net


@pytest.mark.parametrize("bus", [0, 1])
def test_a_standby_sets_energy_pays_for_fuel_alone(bus):
    """The fuel is cheaper than the tariff, so the battery is filled from the set. Both together would be dearer."""
    objective = bess.GenerationCost() + bess.EnergyCost(400)
    result = controlled(with_standby(bus), range(4), horizon=4, objective=objective, stored_value=0)
    assert result.steps.grid_mw.tolist() == pytest.approx([0.03, 0, 0, 0.01], abs=1e-5)
    figures = [result.summary[key] for key in ("import_mwh", "generation_mwh", "cost_energy_cost", "fuel_cost")]
    assert figures == pytest.approx([0.04, 0.08, 16, 24], rel=1e-3)
    assert not result.notes
    assert_sound(result)


def test_a_standby_set_with_no_price_is_no_import_either_and_sets_no_peak():
    with pytest.warns(bess.BessWarning, match="gen 0: while it stands in for an external grid"):
        result = controlled(with_standby(price=0, outage=[True] * 3 + [False]), range(4), objective=bess.Peak(100))
    assert result.summary["peak_import_mw"] == pytest.approx(0.01, abs=1e-5)


def test_a_meter_faces_the_grid_in_a_run_that_begins_in_an_outage():
    net = with_standby(outage=[True, False, False, False])
    objective = bess.GenerationCost() + bess.EnergyCost(100, at=("line", 0))
    result = controlled(net, range(4), horizon=4, objective=objective, stored_value=0)
    assert result.summary["cost_energy_cost"] == pytest.approx(9, rel=1e-3)


def island():
    net = site([0.03] * 2, held_by="gen")
    bess.create_battery(net, 1, 0.02, 0.02, soc_percent=0)
    return net


def test_a_diesel_island_imports_nothing():
    result = controlled(island(), range(2), objective=bess.GenerationCost(), stored_value=0)
    assert [result.summary[key] for key in ("import_mwh", "generation_mwh")] == pytest.approx([0, 0.06], abs=1e-5)
    assert "Peak import" not in str(result)
    assert_sound(result)


def test_with_no_external_grid_a_term_on_the_grids_meter_reads_the_slack():
    objective = bess.GenerationCost() + bess.Peak(100)
    with pytest.warns(bess.BessWarning, match="this slack stands for one"):
        result = controlled(island(), range(2), objective=objective, stored_value=0)
    assert result.summary["cost_peak"] == pytest.approx(3, rel=1e-3)


def test_a_slack_in_place_of_a_grid_that_is_never_in_service_stays_the_grid():
    net = island()
    pp.create_ext_grid(net, 0, in_service=False)
    net.poly_cost = net.poly_cost.iloc[:0]
    result = controlled(net, range(2), objective=bess.EnergyCost(300), stored_value=0)
    assert result.summary["cost"] == pytest.approx(18, rel=1e-3)
