import numpy as np
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData
from pandapower.timeseries.data_source import DataSource

import pp_bess_mpc as bess
from tests.support.nets import LOAD, PV, controlled, drive, feeder, run

RAMP = 0.01 + 0.001 * np.arange(12.0) ** 1.5


def expected_load(net, steps, step_minutes=60, **options):
    """The load that each step was forecast to have, one step before."""
    return controlled(net, steps, step_minutes, 4, **options).steps.forecast_demand_mw.to_numpy()[1:]


def test_perfect():
    np.testing.assert_allclose(expected_load(feeder(RAMP, None), range(12)), RAMP[1:])


@pytest.mark.parametrize(("forecast", "window"), [("moving_average", 5), (bess.MovingAverage(3), 3)])
def test_moving_average(forecast, window):
    mean = pd.Series(RAMP).rolling(window, center=True, min_periods=1).mean()
    np.testing.assert_allclose(expected_load(feeder(RAMP, None), range(12), forecast=forecast), mean[1:])


def test_persistence_is_yesterday_or_else_now():
    seen = expected_load(feeder(RAMP, None), range(12), 360, forecast="persistence")
    np.testing.assert_allclose(seen, np.r_[RAMP[:3], RAMP[:8]])


def test_the_past_of_a_profile_counts_where_others_have_none():
    net = feeder(RAMP, None)
    drive(net, "sgen", "p_mw", 0, RAMP[6:], range(6, 12))
    prices = bess.EnergyCost(pd.Series(100.0, range(6, 12)))
    steps = controlled(net, range(6, 12), 360, 4, forecast="persistence", objective=prices).steps
    np.testing.assert_allclose(steps.forecast_demand_mw[1:], RAMP[3:8])
    np.testing.assert_allclose(steps.forecast_available_mw[1:], RAMP[[6, 7, 8, 6, 7]])


@pytest.mark.parametrize("forecast", ["perfect", "persistence", "moving_average"])
def test_the_order_of_a_profiles_rows_is_not_the_order_of_time(forecast):
    newest_first = feeder(RAMP[::-1], None, range(11, -1, -1))
    ours, expected = (
        controlled(net, range(5, 8), 360, 4, forecast=forecast, objective=bess.Peak())
        for net in (newest_first, feeder(RAMP, None))
    )
    np.testing.assert_allclose(ours.steps.forecast_demand_mw, expected.steps.forecast_demand_mw)
    np.testing.assert_allclose(ours.p_mw, expected.p_mw, atol=1e-9)


def test_a_scheduled_limit_is_followed_and_said_not_to_be_foreseen():
    net = feeder(min_p_mw=-0.04)
    drive(net, "storage", "min_p_mw", 0, np.where(np.arange(24) % 2, 0.0, -0.01))
    with pytest.warns(bess.BessWarning, match="storage.min_p_mw.*not foreseen"):
        result = controlled(net, range(17, 21), objective=bess.EnergyCost(100), horizon=2, foresee_schedules=False)
    np.testing.assert_allclose(result.p_mw[0], [0, -0.01, 0, -0.01], atol=1e-6)


class Spy(DataSource):
    def __init__(self, values):
        self.values, self.asked = values, []

    def get_time_step_value(self, time_step, profile_name, scale_factor=1.0):
        self.asked.append(time_step)
        return self.values[time_step] * scale_factor

    def get_time_steps_len(self):
        return len(self.values)


@pytest.mark.parametrize("steps", [range(30), [5, 6, 7, 20, 21], range(1, 30, 2)])
def test_persistence_never_reads_the_future(steps):
    net, spy = feeder(None, None), Spy(np.tile(RAMP, 4))
    ConstControl(net, "load", "p_mw", 0, "x", spy)
    bess.MPCController(net, 360, 11, forecast="persistence")
    run(net, steps, progress_function=lambda number, step, *_, **__: spy.asked.append(-1 - step))
    asked = np.array(spy.asked)
    present = pd.Series(np.where(asked < 0, -1 - asked, np.nan)).ffill()
    assert (asked <= present).all()
    assert (asked >= 0).sum() >= 2 * len(steps)


@pytest.mark.slow
def test_persistence_decides_the_same_whatever_the_future_holds():
    def decided(forecast, future):
        net = feeder(np.r_[LOAD, LOAD[:6], np.full(18, future)], np.tile(PV, 2))
        return controlled(net, range(24, 30), objective=bess.Peak(), forecast=forecast).p_mw

    pd.testing.assert_frame_equal(decided("persistence", 0.0), decided("persistence", 0.1), check_exact=True)
    pd.testing.assert_frame_equal(decided("persistence", 0.0), decided("persistence", np.nan), check_exact=True)
    assert not np.allclose(decided("perfect", 0.0), decided("perfect", 0.1), atol=1e-3)


def test_noise_is_seeded_and_of_the_given_size():
    def errors(error, seed, steps=60):
        flat = np.full(60, 0.02)
        return expected_load(feeder(flat, None), range(steps), forecast=bess.NoisyForecast(error, seed)) / 0.02 - 1

    first = errors(0.1, 1)
    assert first.std() == pytest.approx(0.1, rel=0.25)
    doubled, other = errors(0.2, 1, steps=8), errors(0.1, 2, steps=8)
    np.testing.assert_allclose(doubled, 2 * first[: len(doubled)])
    assert not np.allclose(other, first[: len(other)])


def test_the_users_frames():
    with pytest.warns(bess.BessWarning, match="forecast perfectly"):
        result = controlled(feeder(RAMP, PV), range(6), forecast={"load.p_mw": pd.DataFrame({0: 2 * RAMP})})
    np.testing.assert_allclose(result.steps.forecast_demand_mw[1:], 2 * RAMP[1:6])
    np.testing.assert_allclose(result.steps.demand_mw, RAMP[:6])


def test_the_users_function_sees_only_the_past():
    def trend(table, column, past, steps):
        assert (table, column, past.index[-1] + 1) == ("load", "p_mw", steps[0])
        return pd.DataFrame({0: past[0].iloc[-1] + 0.001}, steps)

    np.testing.assert_allclose(expected_load(feeder(RAMP, None), range(6), forecast=trend), RAMP[:5] + 0.001)


@pytest.mark.parametrize(
    ("answer", "named"), [(np.zeros((2, 7)), "does not fit"), (np.nan, "holds NaN"), (None, "NaN")]
)
def test_a_wrong_answer_is_named(answer, named):
    with pytest.raises(bess.BessError, match=named):
        expected_load(feeder(RAMP, None), range(3), forecast=lambda *_: answer)


def test_scale_factor_scaling_and_service_state_are_followed():
    net = feeder(None, None)
    drive(net, "load", "p_mw", 0, RAMP, scale_factor=0.5)
    drive(net, "load", "scaling", [0], 1 + RAMP)
    drive(net, "load", "in_service", 0, np.arange(12) % 3 > 0)
    steps = controlled(net, range(7), 60, 4).steps
    np.testing.assert_allclose(steps.load_mw, (0.5 * RAMP * (1 + RAMP) * (np.arange(12) % 3 > 0))[:7])
    np.testing.assert_allclose(steps.forecast_demand_mw[1:], steps.load_mw[1:])


def test_a_scale_factor_that_pandapower_drops_is_dropped_and_named():
    net = feeder(None, None)
    ConstControl(net, "load", "p_mw", [0], ["x"], DFData(pd.DataFrame({"time": "noon", "x": RAMP})), scale_factor=0.5)
    with pytest.warns(bess.BessWarning, match="drops its scale_factor"):
        steps = controlled(net, range(4), 60, 4).steps
    np.testing.assert_allclose(steps.load_mw, RAMP[:4])
    np.testing.assert_allclose(steps.forecast_demand_mw[1:], RAMP[1:4])


def test_the_horizon_looks_past_the_run_and_ends_with_the_profiles():
    def charged(load):
        return controlled(feeder(load, None, soc_percent=0), range(2), objective=bess.Peak()).soc_percent[0][1]

    assert charged([0.0, 0.0, 0.05]) > 20
    assert charged([0.0, 0.0]) < 1
