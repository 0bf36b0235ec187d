"""Solve on a calibrator and transfer to a target: each visibility is right, flagged or named.

MPICAL_UNTIDY_SEEDS and MPICAL_CLEAN_SEEDS are a number of seeds, a range such as 40:50, or a list.
"""

import os
import re
import shutil
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from planting import stored
from running import CORRECTED, in_process, overrides
from untidy import CROSS, DRIFT, TROUBLES, Untidy, draw_troubles

NOISE_SIGMAS = 4.5
"""Complex noise passes this once in 6e8 visibilities."""
SOLUTION_SIGMAS = 4.5
"""In units of one visibility's noise. A gain is fitted to several, so its own is far less."""
DRIFT_IN_A_SOLUTION = abs(DRIFT) / 20
"""Baselines that are flagged at different times see a drifting gain at different times."""

CAUSES = {
    "no signal": {"dead antenna", "dead hand"},
    "not joined": {"two halves"},
    "amplitudes": {"two halves", "no short baselines"},
    "signal-to-noise": set(),
    "no model": {"no model"},
}
"""The troubles of which a warning can be true. Of a weak calibrator, any but the last can."""
HARMLESS = {
    "overlapping windows",
    "jittered times",
    "antennas reordered",
    "antennas padded",
    "window split off",
    "scattered flags",
}
"""These call for no warning."""


class Verdict(NamedTuple):
    faults: list[str]
    share_right: float = 0.0
    """Of the target's correlations: unflagged, held to the sky with no excuse, and right."""
    warnings: tuple[str, ...] = ()
    n_newly_flagged: int = 0


def seeds(variable, default):
    text = os.environ.get(variable, str(default))
    return list(map(int, text.split(","))) if "," in text else range(*map(int, text.split(":")))


def commands(world, whole, target, folder):
    """Return the arguments of the solve and of the transfer."""
    rng, terms, names = (
        np.random.default_rng(world.rng.integers(1 << 30)),
        world.terms,
        [*world.terms],
    )
    outputs = {"log_directory": folder / "logs", "backup_directory": folder / "backups"}
    solving = overrides(
        input_ms={"path": whole, "select_fields": world.fields_solved, "weight_column": "WEIGHT"},
        input_model={"recipe": "MODEL_DATA"},
        output=outputs | {"gain_directory": folder / "solved.qc", "flags": rng.random() < 0.5},
        solver={
            "terms": names,
            "iter_recipe": [100] * len(names),
            "until_converged": len(names) > 1,
            "reference_antenna": f"A{world.reference:03}",
        },
        **terms,
    )
    if "all scans" in world.chain:
        solving.append("input_ms.group_by=[FIELD_ID,DATA_DESC_ID]")
    loaded = {
        name: {"load_from": folder / "solved.qc" / name, "freq_interval": int(name != "K")}
        | ({"type": term["type"]} if rng.random() < 0.5 else {})
        for name, term in terms.items()
    }
    applying = overrides(
        input_ms={"path": target, "select_fields": [1], "weight_column": "WEIGHT"},
        output=outputs | {"gain_directory": folder / "applied.qc"},
        solver={"terms": names, "iter_recipe": [0] * len(names)},
        **loaded,
    )
    return solving, [*applying, *CORRECTED]


def errors_over_limits(world, corrected, turn=1):
    """Return each correlation's distance from the sky, over the most that is fair.

    turn : (window, time, chan) phasor between the hands, which the sky is to have
    """
    turn = np.asarray(turn)[..., None, :, None, None] if np.ndim(turn) else turn
    sky = world.sky * np.where(CROSS, np.where([[0, 1], [0, 0]], turn, np.conj(turn)), 1)
    noise = world.sigma / abs(world.net)
    slack = (world.slack[:, :, world.ant1] + world.slack[:, :, world.ant2])[..., None, None]
    gain_error = SOLUTION_SIGMAS * noise.max(axis=(-2, -1), keepdims=True) + DRIFT_IN_A_SOLUTION
    # The errors of a full matrix bring every correlation into every other.
    flux = abs(sky).max(axis=(-2, -1), keepdims=True) if world.chain == "complex" else abs(sky)
    limit = NOISE_SIGMAS * noise + gain_error * flux + slack * abs(sky)
    ratios = abs(corrected - world.of_target(sky)) / world.of_target(limit)
    return np.nan_to_num(ratios, nan=np.inf)


def stand_in_turns(world):
    """Yield the phasor between the hands that each pair of stand-in references would leave."""
    phases = world.log_gains.imag
    for first, second in product(range(world.n_ant), repeat=2):
        yield np.exp(1j * (phases[:, :, first, :, 0] - phases[:, :, second, :, 1]))


def where(world, mask):
    """Describe some correlations of the target."""
    _, times, baselines, chans, rows, cols = np.nonzero(mask)
    counts = np.bincount(np.append(world.ant1[baselines], world.ant2[baselines]))
    return (
        f"{mask.sum()} of {mask.size} (times {np.unique(times)}, channels {np.unique(chans)}, "
        f"correlations {np.unique(2 * rows + cols)}, by antenna {counts})"
    )


def judge(world, corrected, flags, warnings):
    def is_said(pattern):
        return any(re.search(pattern, warning, re.IGNORECASE) for warning in warnings)

    is_held = ~flags
    for pattern, mask in world.excused.items():
        is_held &= ~world.of_target(mask & is_said(pattern))
    ratios = errors_over_limits(world, corrected)
    # Only the reference fixes the phase between the hands. Without it that must still be steady.
    if world.lost_reference and is_said("reference"):
        options = (errors_over_limits(world, corrected, turn) for turn in stand_in_turns(world))
        ratios = min([ratios, *options], key=lambda ratios: np.sum(ratios[is_held] > 1))

    faults = [f"no warning says {pattern!r}" for pattern in world.needed if not is_said(pattern)]
    if (is_wrong := is_held & (ratios > 1)).any():
        faults.append(f"wrong by {ratios[is_wrong].max():.2g} limits: {where(world, is_wrong)}")
    if (is_lost := flags & ~world.of_target(world.touched)).any():
        faults.append(f"flagged without cause: {where(world, is_lost)}")
    if (is_unflagged := ~flags & world.of_target(world.flags)).any():
        faults.append(f"unflagged: {where(world, is_unflagged)}")
    for pattern, causes in CAUSES.items():
        causes = causes if pattern == "no model" else causes | {"weak calibrator"}
        if is_said(pattern) and causes.isdisjoint(world.troubles):
            faults.append(f"a warning says {pattern!r}, which is false")
    if warnings and HARMLESS.issuperset(world.troubles):
        faults.append("there is nothing to warn of")
    return Verdict(faults, float(np.mean(is_held & ~is_wrong)), tuple(warnings))


def calibrate(world, folder):
    folder.mkdir()
    whole, target = world.write(folder)
    warnings = []
    for arguments in commands(world, whole, target, folder):
        run = in_process(*arguments)
        if run.code:
            return Verdict([f"refused: {run.err}"])
        warnings += re.findall("WARNING: (.*)", run.out + run.err)
    verdict = judge(
        world, world.read(target, "CORRECTED_DATA"), world.read(target, "FLAG"), warnings
    )
    return verdict._replace(n_newly_flagged=stored(whole, "FLAG").sum() - world.flags.sum())


def sweep(numbers, troubles_of):
    """Return each seed's verdict, having printed the faults and kept their files."""
    verdicts = {}
    for seed in numbers:
        world, folder = Untidy(seed, troubles_of(seed)), Path(f"seed{seed}")
        verdict = verdicts[seed] = calibrate(world, folder)
        if verdict.faults:
            print(f"Seed {seed}: {world}", *verdict.faults, sep="\n  FAULT: ")
            print(*(f"  warned: {warning}\n" for warning in verdict.warnings), sep="")
        else:
            shutil.rmtree(folder)
    return verdicts


def test_every_visibility_of_an_untidy_observation_is_right_flagged_or_named():
    numbers = seeds("MPICAL_UNTIDY_SEEDS", 12)
    verdicts = sweep(numbers, draw_troubles)
    shares = np.array([verdict.share_right for verdict in verdicts.values()])
    n_mostly_right = np.sum(shares > 0.5)
    print(
        f"{len(shares)} seeds ran, {n_mostly_right} mostly right; {shares.mean():.0%} of all data"
    )
    assert not [seed for seed, verdict in verdicts.items() if verdict.faults]
    # Three troubles of the twenty can excuse most of the data, and a seed has about three.
    assert len(shares) == len(numbers) > 0 and n_mostly_right >= len(numbers) // 2


def test_a_guess_is_made_again_without_dead_or_unjoined_antennas():
    """In these, a delay would rest on a side lobe in one scan, which its bandpass then hides."""
    verdicts = sweep([14, 24, 170, 223, 224], draw_troubles)
    assert len(verdicts) == 5 and not any(verdict.faults for verdict in verdicts.values())


def test_a_clean_observation_is_right_and_has_no_warning_and_no_flag():
    numbers = seeds("MPICAL_CLEAN_SEEDS", 6)
    verdicts = sweep(numbers, lambda _: [])
    assert numbers and verdicts == dict.fromkeys(numbers, Verdict([], share_right=1.0))


def test_the_usual_seeds_have_every_trouble():
    assert {trouble for seed in range(12) for trouble in draw_troubles(seed)} == set(TROUBLES)


@pytest.mark.parametrize("seed", range(3))
def test_the_judge_passes_the_planted_gains_and_no_slip_that_matters(seed):
    world = Untidy(seed, ["dead antenna", "edges flagged"])
    right, said = (
        world.of_target(world.data / world.net),
        ["no signal on " + "".join(f"A{n:03}" for n in range(9))],
    )
    flags = world.of_target(world.touched)
    assert not judge(world, right, flags, said).faults

    def fault(corrected, flags=flags, warnings=said):
        return " ".join(judge(world, corrected, flags, warnings).faults)

    assert "wrong" in fault(right * 1.08)
    assert "wrong" in fault(right * np.exp(np.radians(8) * np.array([[0, 1j], [-1j, 0]])))
    assert "flagged without cause" in fault(right, flags=np.ones_like(flags))
    assert "no warning says" in fault(right, warnings=[])
    assert "false" in fault(right, warnings=[*said, "not joined"])
    edges = world.of_target(world.excused["far in frequency"])
    assert "wrong" in fault(np.where(edges, 0, right), flags & ~edges, [*said, "anything else"])
    assert not fault(np.where(edges, 0, right), flags & ~edges, [*said, "far in frequency"])
