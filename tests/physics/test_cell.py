import numpy as np
import pytest

import pp_bess_mpc as bess
from tests.support.nets import assert_sound, controlled, feeder

TABLE_I = (
    [1.00, 4.00e-3, -3.11e-3, -4.77e-7, 3.06e-13, 9.66e-8],
    [1.00, -4.60e-3, 4.13e-3, 5.00e-7, 4.23e-13, -1.36e-7],
)
# 4 V behind 0.1 ohm at any SoC
FLAT = {"a": (0, 0, 4, 0, 0, 0), "b": (0, 0, 0.1, 0, 0, 0), "c": (0, 0, 0), "d": (0, 0, 0)}


def test_fit_gives_table_i():
    np.testing.assert_allclose(bess.CellModel().fit(0.1), TABLE_I, rtol=0.02)


def test_efficiency_at_the_papers_nominal_point():
    np.testing.assert_allclose(bess.CellModel().efficiency(0.7, np.array([0.005, -0.005])), 0.998, atol=1e-4)


def test_efficiency_by_hand():
    cell = bess.CellModel(10, 100, **FLAT)
    # At 2 A the terminals show 4.2 V when charging and 3.8 V when discharging.
    assert cell.efficiency(0.5, 1000 * 2 * 4.2e-6) == pytest.approx(4 / 4.2)
    assert cell.efficiency(0.5, -1000 * 2 * 3.8e-6) == pytest.approx(3.8 / 4)


def test_fit_follows_any_cell():
    cell = bess.CellModel(10, 100, **FLAT)
    charge, discharge = cell.fit(0.008)
    terms = np.array([1, 0.5, 0.25, 5000, 5000**2, 2500])
    assert charge @ terms == pytest.approx(cell.efficiency(0.5, 0.005), abs=2e-4)
    assert 1 / (discharge @ terms) == pytest.approx(cell.efficiency(0.5, -0.005), abs=2e-4)


@pytest.mark.parametrize("wrong", [{"series": 0}, {"parallel": "many"}, {"a": (1, 2)}, {"b": (0, 0, -1, 0, 0, 0)}])
def test_a_wrong_cell_is_refused(wrong):
    with pytest.raises(bess.BessError, match="CellModel"):
        bess.CellModel(**wrong)


def test_a_pack_too_small_for_its_rating_is_refused():
    with pytest.raises(bess.InputError, match="Raise CellModel's parallel"):
        feeder(efficiency=bess.CellModel(parallel=1))


@pytest.mark.slow
def test_the_plant_follows_the_cell_equations():
    cell = bess.CellModel(100, 100, **FLAT)
    result = controlled(feeder(efficiency=cell), range(24), objective=bess.SelfConsumption())
    watts = result.p_mw[0].to_numpy() * 1e6 / 10_000
    amperes = (np.sqrt(16 + 0.4 * watts) - 4) / 0.2
    assert np.abs(amperes).max() > 0.3
    np.testing.assert_allclose(result.soc_percent[0], 50 + np.cumsum(4 * amperes * 10_000 / 1e6) / 0.1 * 100, atol=1e-8)
    assert_sound(result)


@pytest.mark.slow
def test_variable_efficiency_loses_less_than_constant():
    def lost(constant):
        net = feeder(efficiency=bess.CellModel(100, 100, **FLAT), km=0.6)
        return controlled(net, range(24), constant_efficiency=constant).summary["loss_mwh"]

    assert lost(False) < 0.998 * lost(True)
