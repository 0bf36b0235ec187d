"""Gain types by name."""

from mpical.errors import ConfigError, suggest
from mpical.terms import free, phases
from mpical.terms.base import HandTerm, Term

BUILT_IN: dict[str, type[Term] | type[HandTerm]] = {
    "complex": free.Complex,
    "diag_complex": free.DiagComplex,
    "phase": phases.Phase,
    "delay": phases.Delay,
    "delay_and_offset": phases.DelayAndOffset,
}


def find_type(term_name: str, type_name: str) -> Term | HandTerm:
    if type_name not in BUILT_IN:
        raise ConfigError(
            f"{term_name}.type cannot be {type_name!r}. {suggest(type_name, BUILT_IN)}"
        )
    return BUILT_IN[type_name]()
