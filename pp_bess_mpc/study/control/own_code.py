"""Loading a user's own terms and rules from the Python files that a study names."""

import hashlib
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.mpc.terms import Term
from pp_bess_mpc.simulation.policies.own_rule import Rule
from pp_bess_mpc.study.faults import Findings, reason, suggestion
from pp_bess_mpc.study.schema.control import RuleSpec
from pp_bess_mpc.study.schema.documents import MAX_TOML_BYTES, read_bytes
from pp_bess_mpc.study.schema.objective import CustomSpec


def custom_terms(specs: list[CustomSpec], findings: Findings) -> list[Term]:
    terms = []
    for number, spec in enumerate(specs):
        with findings.at(f"controller.objective.custom.{number}"):
            with _naming_the_line(spec.file):
                term = _defined_in(spec.file, "class", spec.term)(**spec.arguments)
            if not isinstance(term, Term):
                raise BessError(
                    f"{spec.term} in {spec.file} is not an objective term. Derive it from pp_bess_mpc.Term."
                )
            terms.append(term)
    return terms


def own_rule(spec: RuleSpec) -> Rule:
    with _naming_the_line(spec.file):
        function = _defined_in(spec.file, "function", spec.function)
    return _RuleFromFile(spec.file, spec.function, function)


class _RuleFromFile:
    def __init__(self, file: Path, name: str, function: Rule) -> None:
        self._file, self._name, self._function = file, name, function

    def __call__(self, net: Any, time_step: Any) -> Any:
        with _naming_the_line(self._file):
            return self._function(net, time_step)

    def __repr__(self) -> str:
        return f"function {self._name} in {self._file.name}"


def _defined_in(file: Path, kind: str, name: str) -> Any:
    """Run the user's file as a module of its own, and return what it defines under this name."""
    source = read_bytes(file, MAX_TOML_BYTES)
    module = ModuleType(f"pp_bess_mpc_objective_{hashlib.sha256(source).hexdigest()[:12]}")
    module.__file__, sys.modules[module.__name__] = str(file), module
    exec(compile(source, str(file), "exec"), vars(module))
    if not callable(getattr(module, name, None)):
        raise BessError(f"{file} defines no {kind} {name!r}.{suggestion(name, vars(module))}")
    return getattr(module, name)


@contextmanager
def _naming_the_line(file: Path) -> Iterator[None]:
    """Turn whatever the user's code raises into a message with its place."""
    try:
        yield
    except BessError:
        raise
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(file)]
        raise BessError(f"{file} failed{f' at line {lines[-1]}' if lines else ''} with {reason(error)}") from error
