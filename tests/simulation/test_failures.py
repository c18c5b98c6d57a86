"""A failed solve is never applied, and costs one step."""

import numpy as np
import pandapower as pp
import pytest

import pp_bess_mpc as bess
from tests.support.nets import LOAD, PRICE, PV, assert_sound, controlled, events, feeder, island, run

CASES = {
    "grid": lambda: (feeder(np.tile(LOAD, 2), np.tile(PV, 2), trafo_mva=0.05), 60),
    "island": lambda: (island(60, 45 + 45 * np.sin(np.arange(48) / 3), 48, soc_percent=(20.5, 21, 22, 99.9)), 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_failures_time_outs_and_divergence_at_random_steps(case, solver_calls):
    (net, minutes), now = CASES[case](), {}
    chosen = np.random.default_rng(4).permutation(39)[:16].reshape(4, 4)
    raising, timing_out, stalling, diverging = (set(steps.tolist()) for steps in chosen)

    def before():
        if now["step"] in raising:
            raise RuntimeError("out of order")
        return "MaxTime" if now["step"] in timing_out else "NumericalError" if now["step"] in stalling else None

    def runpp(net, **options):
        pp.runpp(net, **{**options, **({"max_iteration": 1, "tolerance_mva": 0} if now["step"] in diverging else {})})

    solver_calls.before = before
    mpc = bess.MPCController(net, minutes, 8, curtail=True)
    run(
        net,
        range(40),
        run=runpp,
        continue_on_divergence=True,
        progress_function=lambda _, step, *a, **k: now.update(step=step),
    )
    result = mpc.result
    notes = events(result, "fallback").set_index("step").note
    assert set(notes.index) == raising | timing_out | stalling == set(result.steps.index[result.steps.fallback])
    for steps, reason in ((raising, "out of order"), (timing_out, "MaxTime"), (stalling, "NumericalError")):
        assert notes[list(steps)].str.contains(reason).all()
    assert set(events(result, "divergence").step) == diverging
    normal = result.steps.drop(chosen.ravel())
    assert normal.converged.all() and (normal.solves > 0).all() and not normal.violation.any()
    assert_sound(result)


@pytest.mark.parametrize("formulation", ["convex", "paper", "nonconvex"])
def test_a_time_limit_gives_the_fallback(formulation):
    result = controlled(
        feeder(), range(18, 20), objective=bess.EnergyCost(PRICE), time_limit_s=1e-9, formulation=formulation
    )
    assert result.summary["fallback_steps"] == 2 and (result.p_mw == 0).all().all()


def test_the_fallback_follows_the_last_plan_where_standing_idle_would_pass_a_limit(solver_calls):
    net = feeder(trafo_mva=0.05)
    mpc = bess.MPCController(net, 60, 12, curtail=True)
    run(net, range(8, 12))
    solver_calls.before = lambda: "NumericalError"
    run(net, [12])
    assert mpc.result.steps.fallback[12] and mpc.result.summary["violation_steps"] == 0


@pytest.mark.parametrize(
    ("load", "pv", "soc", "kind"),
    [(60, 20, 20.1, "shedding"), (10, 90, 99.9, "curtailment"), (60, 0, 20.01, "blackout")],
)
def test_an_island_survives_with_no_solver_at_all(load, pv, soc, kind):
    result = controlled(island(load, pv, 4, soc_percent=[soc] * 4), range(4), 1, 4, time_limit_s=1e-9)
    assert result.summary["fallback_steps"] == 4 and 3 in set(events(result, kind).step)
    assert (result.summary["blackout_steps"] > 0) == (kind == "blackout")
    assert_sound(result)
