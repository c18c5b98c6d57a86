"""Loading a term of the user's own from the Python file that a study names."""

import hashlib
import sys
import traceback
from types import ModuleType

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.mpc.terms import Term
from pp_bess_mpc.study.documents import MAX_TOML_BYTES, read_bytes
from pp_bess_mpc.study.faults import Findings, reason, suggestion
from pp_bess_mpc.study.schema.control import CustomSpec


def custom_terms(specs: list[CustomSpec], findings: Findings) -> list[Term]:
    terms = []
    for number, spec in enumerate(specs):
        with findings.at(f"controller.objective.custom.{number}"):
            terms.append(_load(spec))
    return terms


def _load(spec: CustomSpec) -> Term:
    """Run the user's file as a module of its own, and make the term."""
    source, file = read_bytes(spec.file, MAX_TOML_BYTES), str(spec.file)
    module = ModuleType(f"pp_bess_mpc_objective_{hashlib.sha256(source).hexdigest()[:12]}")
    module.__file__, sys.modules[module.__name__] = file, module
    try:
        exec(compile(source, file, "exec"), vars(module))
        if not callable(getattr(module, spec.term, None)):
            raise BessError(f"{file} defines no class {spec.term!r}.{suggestion(spec.term, vars(module))}")
        term = getattr(module, spec.term)(**spec.arguments)
    except BessError:
        raise
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
        raise BessError(f"{file} failed{f' at line {lines[-1]}' if lines else ''} with {reason(error)}") from error
    if not isinstance(term, Term):
        raise BessError(f"{spec.term} in {file} is not an objective term. Derive it from pp_bess_mpc.Term.")
    return term
