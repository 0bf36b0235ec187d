"""Dividing a sky into directions, and solving in many of them."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from planting import World, stored
from running import in_process, launch, options, refusal, solve, term
from skies import (
    CENTRE,
    UNSMEARED,
    WRITERS,
    Beam,
    Field,
    Source,
    at_lm,
    pointed_field,
    random_sources,
    write_list,
    write_tigger,
)

import mpical
from mpical.config.values import parse_recipe
from mpical.sky.directions import read_directions

DD = {"direction_dependent": True, "pinned_directions": []}
RA, DEC = np.degrees(CENTRE)


def divided(recipe):
    """Return each direction's sources, which are known by their fluxes, and the warnings."""
    warnings = []
    directions = read_directions(parse_recipe(recipe), [], warnings)
    fluxes = [[int(i) for _, sky in own.skies for i in sky.brightness] for own in directions]
    return dict(zip((own.name for own in directions), fluxes, strict=True)), warnings


def numbered(places_deg):
    return [
        Source(*at_lm(*np.radians(lm)), (at + 1.0, 0.0, 0.0, 0.0))
        for at, lm in enumerate(places_deg)
    ]


@pytest.mark.parametrize("file", ["sky.lsm.html", "sky.tigger.txt"])
def test_untagged_sources_come_first_and_tagged_ones_group_by_cluster_or_name(file):
    sources = numbered([(0, 0)] * 5)
    for at, cluster, tags in [(0, "B", ["dE"]), (1, "B", []), (2, "", ["dE"]), (3, "B", ["x"])]:
        sources[at].cluster, sources[at].tags = cluster, tags
    WRITERS[file](file, sources)
    assert list(divided(f"{file}@dE")[0].items()) == [("rest", [2, 4, 5]), ("B", [1]), ("s2", [3])]
    assert divided(f"{file}@DE,x")[0] == {"rest": [2, 5], "B": [1, 4], "s2": [3]}
    assert divided(file)[0] == {file: [1, 2, 3, 4, 5]}


def test_patches_are_picked_all_together_by_name_or_by_pattern():
    sources = numbered([(0, 0)] * 4)
    for source, patch in zip(sources, ["P_2", "00.2+31", "P_2", "P_10"], strict=True):
        source.cluster = patch
    write_list("sky.txt", sources)
    assert list(divided("sky.txt@patches")[0].items()) == [
        ("P_2", [1, 3]),
        ("00.2+31", [2]),
        ("P_10", [4]),
    ]
    assert divided("sky.txt@'00.2+31'")[0] == {"rest": [1, 3, 4], "00.2+31": [2]}
    assert divided("sky.txt@P_*")[0] == {"rest": [2], "P_2": [1, 3], "P_10": [4]}


def test_regions_hold_what_ds9_draws():
    def sky(l, m):  # noqa: E741
        return "{},{}".format(*np.degrees(at_lm(*np.radians([l, m]))))

    # DS9's angles run from west, which is −l, through north.
    write_list(
        "sky.txt",
        numbered(
            [
                (0, 0.09),
                (0, 0.11),
                (0.9, 0.1),
                (1.1, 0.1),
                (-1.2, 0.2),
                (-0.8, 0.2),
                (0.1, 1.1),
                (0.3, 1.3),
                (0.02, 0),
            ]
        ),
    )
    Path("a.reg").write_text(
        f"icrs; circle({RA},{DEC},6') # color=red text={{core one}}\n"
        f'-circle({sky(0.02, 0)},10")\n'
        f"ellipse({sky(1, 0)},0.2,0.02,45)\n"
        f"box({sky(-1, 0)},0.7d,0.1d,45) # text={{core one}}\n"
        f"polygon({sky(0, 1)},{sky(0.5, 1)},{sky(0, 1.5)})\npoint({sky(0.1, 1.2)}) # text=facet\n"
        f'circle({sky(2, 2)},1")\n'
    )
    found, warnings = divided("sky.txt@a.reg")
    assert found == {
        "rest": [2, 4, 6, 8, 9],
        "core one": [1, 5],
        "region2": [3],
        "facet": [7],
        "region5": [],
    }
    assert warnings == ["The direction region5 holds nothing of sky.txt, so its model is 0."]
    Path("b.reg").write_text(f"fk5\npoint({sky(1, 0)})\ncross point {sky(-1, 0.3)}")
    assert divided("sky.txt@b.reg")[0] == {"region1": [1, 2, 3, 4, 8, 9], "region2": [5, 6, 7]}


@pytest.mark.parametrize(
    "recipe, regions, words",
    [
        ("sky.lsm.html@dF", "", "has no tag or patch dF. Choose from: dE"),
        ("sky.lsm.htm", "", "names sky.lsm.htm, and there is no such column or file"),
        ("MODEL_DATA@dE", "", "Only sky models"),
        ("sky.lsm.html@dE+sky.lsm.html@dE", "", "each have several directions"),
        ("sky.lsm.html@", "", "lacks a name"),
        ("sky.lsm.html@no.reg", "", "Cannot read no.reg"),
        ("sky.lsm.html@a.reg", "# nothing", "a.reg has no regions"),
        (
            "sky.lsm.html@a.reg",
            "image\ncircle(1,2,3)",
            "a.reg, line 2: the circle is in image coordinates",
        ),
        ("sky.lsm.html@a.reg", "fk5\nannulus(1,2,3,4)", "line 2: the shape annulus cannot be used"),
        ("sky.lsm.html@a.reg", "fk5\ncircle(1,2,x)", "line 2: radius cannot be 'x'"),
        ("sky.lsm.html@a.reg", "fk5\npolygon(1,2,3,4,5)", "three corners"),
    ],
)
def test_a_bad_recipe_is_refused(recipe, regions, words):
    write_tigger("sky.lsm.html", [Source(*CENTRE), Source(*CENTRE, tags=["dE"])])
    Path("a.reg").write_text(regions)
    assert words in refusal(*options(Field(n_ant=3, n_time=1).save(), {"G": {}}, recipe=recipe))


def patched_field(n_dir, n_each=2, **sizes):
    field = Field(n_dir=n_dir, **sizes)
    sources = random_sources(field.rng, n_dir * n_each, polarised=False)
    for at, source in enumerate(sources):
        source.cluster, source.tags = f"P{at // n_each}", ["dE"]
    groups = [sources[at : at + n_each] for at in range(0, len(sources), n_each)]
    field.models = np.array([field.expected(own) for own in groups]).reshape(field.models.shape)
    return field, sources


@pytest.mark.parametrize(
    "kind, n_real", [("diag_complex", 4), ("complex", 8), ("delay_and_offset", 4)]
)
@pytest.mark.parametrize("keeps_design", [False, True])
def test_planted_gains_in_ten_directions_are_recovered(monkeypatch, kind, n_real, keeps_design):
    monkeypatch.setattr("mpical.plan.strategy.keeps_design", lambda *_: keeps_design)
    field, sources = patched_field(10, n_ant=16, n_time=8, n_chan=32)
    field.observe(field.plant(kind, 4, 16, turns=0.5, n_dir=10), snr=10)
    recipe = write_tigger("sky.lsm.html", sources) + "@dE"
    store, log = solve(
        field.save(), {"dE": term(kind, 4, 16, **DD)}, UNSMEARED, recipe=recipe, iterations=100
    )
    n_unknowns = 4 * 10 * n_real * (16 - (1 if kind == "delay_and_offset" else 0.5))
    error = field.error(store, ["dE"], n_unknowns, 1 if kind == "complex" else np.eye(2))
    print(f"{kind}: {error:.3f} times the noise limit")
    assert error < 1.3 and "WARNING" not in log


@pytest.mark.parametrize("seed", [1, 12, 15])
def test_a_delay_does_not_move_a_direction_onto_anothers_source(seed):
    field, sources = patched_field(10, n_ant=16, n_time=8, n_chan=32, seed=seed)
    field.observe(field.plant("delay_and_offset", 4, 16, turns=0.5, n_dir=10), snr=10)
    terms = {"dE": term("delay_and_offset", 4, 16, **DD)}
    recipe = write_tigger("sky.lsm.html", sources) + "@dE"
    store, _ = solve(field.save(), terms, recipe=recipe, iterations=100)
    assert field.error(store, ["dE"], 4 * 10 * 4 * 15, np.eye(2)) < 1.3


def test_cutting_many_directions_in_frequency_changes_nothing(monkeypatch):
    field, sources = patched_field(9, 1, n_ant=12, n_time=4, n_chan=24)
    field.observe(field.plant("diag_complex", 4, 4, phase=0.5, n_dir=9))
    more = ["output.products=[residual]", "output.columns=[LEFT]", "input_model.apply_p_jones=1"]
    arguments = field.save(), {"dE": term("diag_complex", 4, 4, **DD)}, *more
    recipe = write_list("sky.txt", sources) + "@patches"
    whole, log = solve(*arguments, recipe=recipe, iterations=3)
    assert "1 task" in log
    monkeypatch.setattr("mpical.plan.tasks.BAND_BYTES", 1)
    cut, log = solve(*arguments, recipe=recipe, iterations=3)
    assert "3 tasks" in log
    assert_allclose(cut["dE"][0].gains, whole["dE"][0].gains, atol=1e-4)


@pytest.mark.parametrize("own", [term("diag_complex", 4, 16), term("delay", 4, 0)])
def test_memory_grows_no_faster_than_the_directions(monkeypatch, own):
    """The limits shrink with the data, which are a hundredth of a real interval's."""
    limits = ["plan.tasks.BAND", "plan.strategy.CACHE", "data.reader.BLOCK"]
    for name in [*limits, "data.model.DFT"]:
        monkeypatch.setattr(f"mpical.{name}_BYTES", 1 << 20)
    peaks = []
    for n_dir in (10, 30):
        field, sources = patched_field(n_dir, 1, n_ant=24, n_time=4, n_chan=128)
        path, recipe = field.save(f"{n_dir}.zarr"), write_list("sky.txt", sources) + "@patches"
        arguments = options(path, {"dE": own | DD}, recipe=recipe, iterations=1)
        tracemalloc.start()
        assert in_process(*arguments, "dE.initial_estimate=0").code == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    print(f"{peaks[0] >> 20} MiB for 10 directions, and {peaks[1] >> 20} for 30")
    assert peaks[1] <= 3 * peaks[0]


def test_loaded_directions_are_matched_by_name():
    field, sources = patched_field(3, 1, n_time=2)
    field.observe(field.plant("diag_complex", n_dir=3))
    path, terms = field.save(), {"dE": term("diag_complex", **DD)}
    first, _ = solve(
        path, terms, recipe=write_list("sky.txt", sources) + "@patches", store="first.qc"
    )
    load = {"recipe": write_list("sky.txt", sources[::-1]) + "@patches", "iterations": 0}
    again, log = solve(path, terms, "dE.load_from=first.qc/dE", **load)
    assert_allclose(again["dE"][0].gains, first["dE"][0].gains[:, :, :, ::-1], atol=1e-12)
    assert "WARNING" not in log
    sources[0].cluster = "new"
    write_list("sky.txt", sources)
    assert "taken in order: P0 for new" in solve(path, terms, "dE.load_from=first.qc/dE", **load)[1]


def test_the_plan_lists_directions_and_counts_sources_in_the_cost():
    world = World(n_ant=20, n_time=16, n_chan=64)
    path, sources = world.observe(world.plant("phase")).write(), random_sources(world.rng, 1)
    plans = [
        in_process("plan", *options(path, {"G": {}}, recipe=write_list("sky.txt", sources * n))).out
        for n in (1, 20_000)
    ]
    assert "1 task" in plans[0] and "16 tasks" in plans[1]
    assert f"{np.degrees(sources[0].dec):.5f}  20000" in plans[1]


def shifts_in(dataset, times):
    return (dataset.params.values[:, 0, :, 0] @ [1, 1j]).repeat(times, axis=0)


@pytest.mark.parametrize("under_gains", [False, True])
def test_planted_pointing_offsets_are_recovered(under_gains):
    field, sources, through, more = pointed_field(circular=under_gains, n_ant=21, n_time=96)
    shifts = np.radians(0.04) * field.normal(48, 21).repeat(2, axis=0)
    gain = field.plant("diag_complex") if under_gains else np.eye(2) + 0 * field.plant("phase")
    field.models = through(shifts)[None]
    field.observe(gain, snr=100)
    terms = {"G": term("diag_complex")} if under_gains else {}
    terms["P"] = term("pointing", 2)
    recipe = write_tigger("sky.lsm.html", sources) + "@dE"
    store, log = solve(
        field.save(),
        terms,
        *more,
        UNSMEARED,
        "solver.until_converged=1",
        recipe=recipe,
        iterations=6,
    )

    found = shifts_in(store["P"][0], 2)
    field.models = through(found)[None]
    misfit = field.predict(field.solved(store["G"]) if under_gains else gain) - field.noiseless
    n_unknowns = 2 * 48 * 21 + under_gains * 4 * 21
    error = (
        2 * (field.weights * ~field.flags[..., None, None] * abs(misfit) ** 2).sum() / n_unknowns
    )
    stated = np.sqrt(2 * (store["P"][0].param_errors.values ** 2).mean())
    scatter = np.sqrt((abs(found - shifts) ** 2).mean())
    print(f"{error:.3f} times the noise limit; errors over scatter {stated / scatter:.2f}")
    assert error < 1.3 and 0.75 < stated / scatter < 1.25 and "WARNING" not in log


def test_pointing_and_gains_that_trade_on_one_bright_source_are_fitted_together():
    """Only the faint sources tell a smaller gain from a beam that has moved off the bright one."""
    field, sources, through, more = pointed_field(n_ant=12, n_time=8)
    sources[1].stokes = tuple(30 * flux for flux in sources[1].stokes)
    shifts = np.radians(0.04) * field.normal(4, 12).repeat(2, axis=0)
    field.models = through(shifts)[None]
    field.observe(field.plant("diag_complex", 2), snr=3000)
    terms = {"G": term("diag_complex", 2), "P": term("pointing", 2)}
    recipe = write_tigger("sky.lsm.html", sources) + "@dE"
    store, log = solve(
        field.save(), terms, *more, UNSMEARED, "solver.until_converged=1", recipe=recipe
    )
    stated = np.sqrt(2 * (store["P"][0].param_errors.values ** 2).mean())
    scatter = np.sqrt((abs(shifts_in(store["P"][0], 2) - shifts) ** 2).mean())
    assert scatter < 0.02 * abs(shifts).mean() and 0.7 < stated / scatter < 1.4
    assert "WARNING" not in log


def test_pointing_is_stored_applied_loaded_and_pinned():
    field, sources, through, more = pointed_field(n_ant=7, n_time=4)
    shifts = np.radians(0.04) * field.normal(2, 7).repeat(2, axis=0)
    field.data = through(0j, sources[:1]) + through(shifts, sources[1:])
    field.flags[:2, (field.ant1 == 5) | (field.ant2 == 5)] = True
    path, recipe = field.save(), write_tigger("sky.lsm.html", sources) + "@dE"
    more += ["output.products=[residual]", "output.columns=[LEFT]", "P.pinned_directions=[0]"]
    for store, extra in (
        ("first.qc", []),
        ("second.qc", ["P.load_from=first.qc/P", "solver.iter_recipe=[0]"]),
    ):
        (found,) = solve(
            path, {"P": term("pointing", 2)}, *more, *extra, recipe=recipe, store=store
        )[0]["P"]
        assert abs(stored(path, "LEFT"))[~field.flags.reshape(-1, 4)].max() < 1e-4
        assert_allclose(shifts_in(found, 2)[2:], shifts[2:], atol=1e-7)
        assert found.gain_flags[0, :, 5].all() == (not extra) and not found.gain_flags[1].any()
        assert (found.gains[:, :, :, 0] == [1, 0, 0, 1]).all()
        assert abs(found.gains[1, :, :, 1:, 0] - 1).mean() > 0.01


def test_pointing_needs_a_beam_and_places():
    field = Field(n_ant=3, n_time=1)
    arguments = options(field.save(), {"P": term("pointing")})
    assert "Set input_model.beam" in refusal(*arguments)
    assert "where direction 0 lies" in refusal(*arguments, Beam(n=(3, 3)).write())


@pytest.mark.parametrize(
    "more",
    [
        "input_ms.select_corr=[0,3]",
        "input_ms.select_corr=[3]",
        "P.solve_per=array",
        "P.freq_interval=2 P.smooth_time=10s",
        "solver.robust=1 solver.iter_recipe=[9,9] mad_flags.enable=1 output.net_gains=[P]",
    ],
)
def test_pointing_works_with_other_options_on_two_ranks(more):
    field, sources, through, beam = pointed_field(circular=True, n_ant=7, n_time=2, n_scan=2)
    for source in sources:  # The cross-hands that are left out must not leak into the others.
        source.stokes = (source.stokes[0], 0.0, 0.0, 0.0)
    shifts = np.radians(0.03) * field.normal(1 if "array" in more else 7) * np.ones((4, 7))
    field.data = through(shifts) + 1e-4 * field.normal(*field.data.shape)
    recipe = write_tigger("sky.lsm.html", sources) + "@dE"
    arguments = options(
        field.save(), {"P": term("pointing", 1)}, *beam, *more.split(), recipe=recipe
    )
    run = launch(*arguments, ranks=2)
    assert run.code == 0, run.err
    found = np.concatenate([shifts_in(own, 1) for own in mpical.open_gains("gains.qc")["P"]])
    assert abs(found - shifts).max() < 0.02 * abs(shifts).max()


def test_hundreds_of_directions_are_subtracted():
    field, sources = patched_field(700, 1, n_ant=3, n_time=1, n_chan=2)
    field.data = field.models.sum(axis=0)
    more = ["output.products=[residual]", "output.columns=[LEFT]"]
    recipe = write_list("sky.txt", sources) + "@patches"
    solve(path := field.save(), {"G": term("complex")}, *more, recipe=recipe, iterations=0)
    assert abs(stored(path, "LEFT")).max() < 1e-5 * 700
