"""Gain types by name: ours, and those that other packages offer through an entry point."""

from functools import cache
from typing import Any

from mpical.config.casa_words import type_hint
from mpical.errors import ConfigError, suggest
from mpical.terms import complex, phase, pointing, polarisation
from mpical.terms.base import Term, TermContext, Unsuitable
from mpical.terms.hands import HandTerm

ENTRY_POINTS = "mpical.terms"
Kind = type[Term] | type[HandTerm]

BUILT_IN: dict[str, Kind] = {
    "complex": complex.Complex,
    "diag_complex": complex.DiagComplex,
    "leakage": complex.Leakage,
    "amplitude": complex.Amplitude,
    "phase": phase.Phase,
    "delay": phase.Delay,
    "delay_and_offset": phase.DelayAndOffset,
    "delay_and_tec": phase.DelayAndTec,
    "tec_and_offset": phase.TecAndOffset,
    "delay_tec_and_offset": phase.DelayTecAndOffset,
    "rotation": polarisation.Rotation,
    "rotation_measure": polarisation.RotationMeasure,
    "crosshand_phase": polarisation.CrosshandPhase,
    "crosshand_phase_null_v": polarisation.CrosshandPhaseNullV,
    "parallactic_angle": polarisation.ParallacticAngle,
    "feed_flip": polarisation.FeedFlip,
    "pointing": pointing.Pointing,
}


def plug_ins() -> dict[str, Any]:
    """Return the entry points, unloaded, so that a broken one harms only those who ask for it."""
    from importlib.metadata import entry_points

    points = entry_points(group=ENTRY_POINTS)
    return {point.name: point for point in points if point.name not in BUILT_IN}


def find_kind(type_name: str, option: str) -> Kind:
    if type_name in BUILT_IN:
        return BUILT_IN[type_name]
    offered = plug_ins()
    if type_name not in offered:
        hint = type_hint(type_name) or suggest(type_name, [*BUILT_IN, *offered])
        raise ConfigError(f"{option} cannot be {type_name!r}. {hint}")
    try:
        kind = offered[type_name].load()
        _try_out(kind)
    except (Exception, SystemExit) as error:
        raise ConfigError(
            f"The gain type {type_name} ({offered[type_name].value}) is broken: {error!r}. "
            f"Repair or upgrade the package {offered[type_name].dist.name}."
        ) from error
    return kind


@cache
def _try_out(kind: Any) -> None:
    # Imported only now, since a run of built-in types has no need of it.
    from mpical.terms.derivatives import check_type

    check_type(kind)


def make_term(name: str, kind: Kind, type_name: str, context: TermContext) -> Term:
    try:
        if kind.needs_cross_hands and context.n_corr < 4:
            raise Unsuitable(
                f"needs the cross-hands, but only {' and '.join(context.hands)} are selected. "
                "Use all four correlations, or another type"
            )
        return kind().for_data(context)
    except Unsuitable as reason:
        raise ConfigError(f"{name}, of type {type_name}, {reason}.") from reason
