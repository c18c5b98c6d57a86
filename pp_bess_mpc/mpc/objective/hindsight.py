"""A term set against what the plant really did in a whole run: its cost, and the constraints that were passed."""

from dataclasses import dataclass, field

import numpy as np

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.mpc.objective.compiled_term import CompiledTerm, Passed
from pp_bess_mpc.mpc.objective.objective import rough_size
from pp_bess_mpc.mpc.objective.written_term import Site, WrittenTerm
from pp_bess_mpc.mpc.terms import GenerationCost, Losses, Outlook, Term
from pp_bess_mpc.solvers.conic import ConicSolver
from pp_bess_mpc.solvers.program import Program

_EXCESS_PRICE = 1e3
"""In multiples of what a unit of power can change the term's cost."""


@dataclass(frozen=True, eq=False)
class Course:
    """What the plant did. `mw` holds each quantity of a plan in MW or MWh, indexed [step] or [step, battery]."""

    site: Site
    step_hours: float
    outlook: Outlook
    mw: dict[str, Floats]
    loss_mw: Floats
    generation_cost: float


@dataclass(frozen=True, eq=False)
class Hindsight:
    cost: float
    passed: list[Passed] = field(default_factory=list)
    """Only constraints that hold step by step are judged. Each block is one step of the run."""
    failure: str | None = None
    """Why the term could not be set against the run."""


def holds_step_by_step(term: Term, site: Site, constraint: int) -> bool:
    """Whether a constraint repeats along the horizon, and so means something for a whole run.

    One that does not, such as a sum over the horizon or a target at its end, applies to each plan instead.
    """
    try:
        short, long = (WrittenTerm(term, site, np.ones(blocks)).constraints for blocks in (7, 8))
    except BessError:
        return False
    return len(short) != len(long) or short[constraint].size != long[constraint].size


def in_hindsight(term: Term, number: int, course: Course) -> Hindsight:
    """`number` is the term's place in the objective."""
    hours, site = np.full(len(course.loss_mw), course.step_hours), course.site
    try:
        written = WrittenTerm(term, site, hours, known=lambda refresh: refresh(course.outlook, course.mw))
        for name, variable in written.quantities.items():
            variable.value = course.mw[name] / site.base_mva if course.mw[name].size else np.zeros(variable.shape)
        grid_size = rough_size(np.array([course.mw[name] for name in written.metered]) / site.base_mva)
        cost, passed = (_solved if written.has_own_variables else _evaluated)(written, number, grid_size, course)
    except BessError as error:
        return Hindsight(np.nan, failure=str(error))
    if isinstance(term, Losses):
        cost += float(course.step_hours * course.outlook.values(term.price) @ course.loss_mw)
    if isinstance(term, GenerationCost):
        cost += course.generation_cost
    judged = {one for one in {one.constraint for one in passed} if holds_step_by_step(term, site, one)}
    if not len(site.storage):
        # A constraint on batteries says nothing of a net that has none.
        others = {written.quantities[name].id for name in written.quantities if course.mw[name].ndim == 1}
        judged = {one for one in judged if all(used.id in others for used in written.constraints[one].variables())}
    return Hindsight(cost, [one for one in passed if one.constraint in judged])


def _evaluated(written: WrittenTerm, number: int, grid_size: float, course: Course) -> tuple[float, list[Passed]]:
    cost = np.asarray(written.cost.value, float).item()
    residuals = [np.ravel(constraint.residual, order="F") for constraint in written.constraints]
    if not any((residual > 0).any() for residual in residuals):
        return cost, []
    compiled = CompiledTerm(written, grid_size)
    if not compiled.has_constraints:
        return cost, []
    excess = np.concatenate([residuals[constraint] for constraint, _ in compiled.excess_variables])
    return cost, compiled.passed_by(number, excess / compiled.excess_units)


def _solved(written: WrittenTerm, number: int, grid_size: float, course: Course) -> tuple[float, list[Passed]]:
    """A term's own variables take the values that make its cost least, given what the plant did."""
    term, program = CompiledTerm(written, grid_size), Program(len(written.hours))
    assert term.compiled is not None
    term.refresh(course.outlook, course.mw)
    shared = []
    for name, variable in written.quantities.items():
        real = variable.value.reshape(program.steps, -1)
        shared.append(program.variables(name, real.shape[1]))
        program.require(name, shared[-1] == real)
    excess = program.variables("excess", len(term.excess_units), once=True)
    program.require("excess", excess >= 0)
    program.add_cost(excess, _EXCESS_PRICE)
    cost_of_a_unit = term.highest_price() * course.site.base_mva * course.step_hours or 1.0
    program.attach("term", term.compiled, [*shared, excess], term.parameters, 1 / cost_of_a_unit)
    solution = ConicSolver(warm_start=False).solve(program)
    slopes = term.compiled.numbers(term.parameters)[2]
    cost = slopes @ solution.x[solution.stacking.attached_columns["term"]] + term.compiled.constant @ term.parameters
    return float(cost), term.passed_by(number, solution[excess][0]) if term.has_constraints else []
