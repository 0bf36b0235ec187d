"""Updates one term with the others fixed: batch by batch."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from mpical.arrays import runs, slices
from mpical.grid import Batch
from mpical.parallel import Team, check_stop
from mpical.plan.memory import Strategy
from mpical.plan.strategy import BatchSizer, needs_new_sums
from mpical.solve.design import DesignObjective, read_design
from mpical.solve.gauge import unwrap_across_band
from mpical.solve.initial import Guess, may_guess
from mpical.solve.objective import Objective
from mpical.solve.reduction import ReducedChain
from mpical.solve.stages import TermUpdate, UpdateOptions
from mpical.solve.stats import STILL_MOVING, SolverStats


def update_term(chain: ReducedChain, index: int, options: UpdateOptions) -> None:
    """It takes many passes if one set of sums cannot describe the term, and otherwise one."""
    solution, sizer = chain.solutions[index], BatchSizer(chain.subtask, index)
    grid, criteria = solution.grid, chain.setup.config.solver.convergence_criteria
    directions = (
        tuple(range(grid.n_dir)) if options.guess is Guess.UNPINNED else grid.free_directions
    )
    if len(grid.free_directions) > 1 and solution.gain_type.unitary:
        options = options._replace(guesses_again=may_guess(solution.term))
    repeats = needs_new_sums(chain.subtask.partition, index)

    earlier_iterations, n_passes = solution.stats.iterations, 1
    for_pass = options._replace(is_final=options.is_final and not repeats)
    stats = _one_pass(chain, sizer, directions, for_pass)
    while repeats and n_passes < (options.max_steps or 1):
        if stats.chi2_change <= criteria**2 * stats.signal:
            break
        stats = _one_pass(chain, sizer, directions, for_pass._replace(guess=Guess.NONE))
        n_passes += 1
    if repeats and options.is_final and solution.term.options.min_snr:
        _one_pass(chain, sizer, directions, options._replace(guess=Guess.NONE))
    if n_passes > 1:
        solution.stats.iterations = [n_passes]
        if not stats.chi2_change_over_noise(criteria) < STILL_MOVING:
            solution.stats.n_converged = 0
    solution.stats.iterations = earlier_iterations + solution.stats.iterations
    if solution.gain_type.is_ambiguous and options.max_steps:
        unwrap_across_band(solution)


def trial_update(chain: ReducedChain, index: int) -> SolverStats:
    """Return what another update would do to the first batch of a term, and change nothing."""
    sizer, grid = BatchSizer(chain.subtask, index), chain.solutions[index].grid
    batches = _batches(chain, sizer, grid.free_directions)
    return _solve_batches(chain, sizer, batches[:1], TermUpdate.try_out)


def _one_pass(
    chain: ReducedChain, sizer: BatchSizer, directions: tuple[int, ...], options: UpdateOptions
) -> SolverStats:
    solution, batches = chain.solutions[sizer.index], _batches(chain, sizer, directions)
    solution.changed()  # Frees the gains that it has kept for the other terms.
    stats = _solve_batches(chain, sizer, batches, lambda update: update.run(options))
    solution.changed()
    if solution.n_updates:
        stats.chi2_before, stats.n_before = solution.stats.chi2_before, solution.stats.n_before
    solution.stats, solution.n_updates = stats, solution.n_updates + 1
    return stats


def _batches(chain: ReducedChain, sizer: BatchSizer, directions: tuple[int, ...]) -> list[Batch]:
    """Sums exist for one batch at a time, so they never outgrow the visibilities by much."""
    solution, n_members = chain.solutions[sizer.index], chain.team.size
    grid, reads_again = solution.grid, chain.memory.strategy is Strategy.DISK
    n_time, n_freq = grid.shape[2:]
    time_step, freq_step = sizer.steps(len(directions), chain.memory.batch_bytes, reads_again)
    cuts = np.append(np.arange(0, n_time, time_step), n_time)
    if n_members > 1 and not any(solution.term.smoothing):
        # An interval that two members read is a batch by itself.
        ends = np.array([(times.start, times.stop) for times in chain.data.member_times]).ravel()
        cuts = np.unique([*cuts, *grid.time.n_before(ends + 1) - 1, *grid.time.n_before(ends)])
        if chain.sums and len(cuts) == 2:
            n_batches = n_members * -(-n_freq // (freq_step * n_members))
            freq_step = -(-n_freq // n_batches)
    spans = product(runs(grid.undivided(cuts)), slices(n_freq, freq_step))
    return [grid.batch(times, freqs, directions) for times, freqs in spans]


def _solve_batches(
    chain: ReducedChain,
    sizer: BatchSizer,
    batches: list[Batch],
    action: Callable[[TermUpdate], SolverStats],
) -> SolverStats:
    """Each batch is solved by one member of the team, who then gives the others its results."""
    solution, setup, team = chain.solutions[sizer.index], chain.setup, chain.team
    n_data = setup.averaging.independent if setup.averaging else 1
    spec, packer = chain.absorb_fixed_terms(sizer.index, batches[0].directions)
    spec = replace(spec, only_blocks=sizer.keeps_design)
    readers = [_readers(chain, sizer.index, batch, number) for number, batch in enumerate(batches)]
    stats = {}
    # Batches that need the whole team come last, when nobody has anything else to do.
    for number in sorted(range(len(batches)), key=lambda number: len(readers[number]) > 1):
        check_stop()
        batch, members = batches[number], readers[number]
        is_ours, is_shared = members[number % len(members)] == team.rank, len(members) > 1
        if is_ours or is_shared:
            sharers = team if is_shared else Team()
            sums = chain.sum_batch(solution, batch, spec, packer, sharers)
            design = (
                read_design(chain.data, sums, spec, packer, sharers, sizer.piece)
                if spec.only_blocks
                else None
            )
            if is_ours:
                cells, n_dir = solution.cells(batch), len(batch.directions)
                given = sums, solution.gain_type, cells, setup.n_ant, n_dir, n_data
                objective = DesignObjective(design, *given) if design else Objective(*given)
                stats[number] = action(
                    TermUpdate(setup, solution, batch, objective, sizer.n_fitted)
                )
                del objective, given
            del sums, design  # Before the next are made.
    if team.size > 1:
        ours = [(number, stats[number], solution.all_results(batches[number])) for number in stats]
        for theirs in team.gather(ours):
            for number, their_stats, results in theirs:
                stats[number] = their_stats
                for view, values in zip(
                    solution.all_results(batches[number]), results, strict=True
                ):
                    view[:] = values
    return sum((stats[number] for number in range(len(batches))), SolverStats())


def _readers(chain: ReducedChain, index: int, batch: Batch, number: int) -> list[int]:
    """Return the members whose rows a batch needs, or else one to solve it."""
    if chain.sums:
        return [number % chain.team.size]
    needed = chain.solutions[index].grid.time.select(batch.times).items
    return [
        rank
        for rank, times in enumerate(chain.data.member_times)
        if max(times.start, needed.start) < min(times.stop, needed.stop)
    ]
