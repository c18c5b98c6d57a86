"""Prices that a user's own loop changes between steps. Each step is billed at those that were in force then."""

import copy
from numbers import Real
from typing import Any

import pandas as pd

from pp_bess_mpc.control.codec import is_same
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.mpc.objective.written_term import is_ours
from pp_bess_mpc.mpc.terms import Peak, Sum, Term

_NOT_BY_STEP = ("period", "average_minutes", "hours", "block_hours")
"""The numbers of our own terms that cannot be a Series."""
_REMEDY = "Between steps, change only prices, limits and Series. For another objective, make a new controller."


def _pairs(billed: Term, objective: Term) -> list[tuple[Term, Term]]:
    before, now = billed._parts(), objective._parts()
    if list(map(type, before)) != list(map(type, now)):
        raise BessError(f"The objective had the terms {billed!r}, and now has {objective!r}. {_REMEDY}")
    return list(zip(before, now, strict=True))


def _at(value: Any, labels: pd.Index) -> pd.Series:
    return value.reindex(labels).astype(float) if isinstance(value, pd.Series) else pd.Series(float(value), labels)


def as_billed(billed: Term, objective: Term, past: list[Any], label: Any) -> Term:
    """One objective that has, in each step up to `label`, the prices that were in force then."""
    parts, earlier, now = [], pd.Index(past, tupleize_cols=False), pd.Index([label], tupleize_cols=False)
    for before, term in _pairs(billed, objective):
        parts.append(merged := copy.copy(term))
        for name in vars(before) | vars(term):
            old, new = getattr(before, name, None), getattr(term, name, None)
            by_step = isinstance(new, pd.Series) or (is_ours(term) and name not in _NOT_BY_STEP)
            if isinstance(new, pd.Series) or isinstance(old, pd.Series) or not is_same(old, new):
                if not (by_step and isinstance(old, Real | pd.Series) and isinstance(new, Real | pd.Series)):
                    raise BessError(f"{type(term).__name__}'s {name} has changed from one step to the next. {_REMEDY}")
                setattr(merged, name, pd.concat([_at(old, earlier), _at(new, now)]) if past else _at(new, now))
    return Sum(parts)


def with_past_peaks(objective: Term, billed: Term, past: list[Any]) -> Term:
    """The objective, with each `Peak`'s Series extended by the values that were billed in the `past` steps.

    A new Series need not cover those steps. But a demand charge must know what the peak so far has cost.
    """
    parts, earlier = [], pd.Index(past, tupleize_cols=False)
    for before, term in _pairs(billed, objective):
        parts.append(merged := copy.copy(term))
        for name, new in vars(term).items() if isinstance(term, Peak) else ():
            if isinstance(new, pd.Series):
                setattr(merged, name, pd.concat([_at(getattr(before, name), earlier), new[~new.index.isin(earlier)]]))
    return Sum(parts)
