"""Choose a mode's dictionary, or the size of its splines, from the data.

``"spline"`` is sized by generalised cross-validation. ``"auto"`` takes the atoms with
the minimum description length for a pilot fit's factor. They have to beat no dictionary
by a clear margin, and also pass a permutation test: that rules out what any order of
the rows would give, such as one atom for a common level.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._backend.algebra import cross_gram
from .._backend.arrays import to_numpy
from .._base.checks import warn
from .._labels.coordinates import even_order, has_order
from .._labels.modes import describe_mode
from .._solver.coding import analyse_dictionary
from .._solver.prior import posterior, score_statistics
from ..dictionaries import Dictionary, dct, fourier, identity, ramanujan
from ..dictionaries._dictionary import permute_rows
from .config import Config
from .diagnostics import undetermined_slices
from .fit import Fit, prepare, run_fit
from .init import WarmStart
from .inputs import Inputs, count_places, sized_spline, subsample, uneven_places

_PILOT_CELLS, _HIGHEST_PILOT_RANK, _PILOT_SWEEPS = 2**20, 32, 40
# Numbers of splines are tried in steps of this ratio, each for this many sweeps.
_FEWEST_ATOMS, _SIZE_RATIO, _SWEEPS_PER_SIZE = 4, 1.35, 10
# More atoms are worth having if they explain this share of the error, or of the data.
_SHARE_OF_ERROR, _SHARE_OF_DATA = 0.02, 1e-4
_SHORTEST_MODE, _SHUFFLES, _LONGEST_PERIOD = 8, 8, 31
# A dictionary must save this share of the bits, and this many shuffles' deviations.
_SAVING, _DEVIATIONS = 0.1, 4
# Entries are quantised no more finely than this share of their column's typical size.
_FINEST = 0.1


def select_dictionaries(config: Config) -> Config:
    """Size each ``"spline"``, and give each ``"auto"`` mode its atoms, or none.

    A fixed ``"auto"`` mode stays plain, as its factor need not lie in any span.
    """
    inputs, fixed = config.inputs, set(config.fixed_modes)
    if not (inputs.auto_modes or inputs.spline_modes):
        return config
    fixed |= set(config.symmetric[1:])  # which take the first one's atoms
    auto, splines = inputs.auto_modes, sorted(inputs.spline_modes - fixed)
    inputs = config.without_dictionaries(auto).inputs
    if (
        splines
        and (
            sample := subsample(inputs, _PILOT_CELLS, {*splines, *config.whole_modes})[
                0
            ]
        ).data.norm
    ):
        pilot = _pilot(config, sample, tol=1e-6)
        for mode in splines:
            pilot = _size_splines(pilot, mode, inputs.coordinates(mode))
            inputs = inputs.with_dictionary(
                config.sharing(mode), pilot.config.inputs.dictionaries[mode]
            )
    if auto - fixed:
        pilot = _pilot(config, inputs, tol=1e-5)
        for mode in sorted(auto - fixed):
            inputs = inputs.with_dictionary(
                config.sharing(mode), _shortest_description(pilot, mode)
            )
    inputs = replace(inputs, auto_modes=frozenset(), spline_modes=frozenset())
    plain = [mode for mode in auto if inputs.dictionaries[mode] is None]
    return replace(config, inputs=inputs).without_dictionaries(plain)


def _pilot(config: Config, inputs: Inputs, tol: float) -> Fit:
    """A short fit with the same loss and constraints, and no penalty."""
    rank = min(config.rank, _HIGHEST_PILOT_RANK)
    kept = "loss", "loss_parameter", "non_negative", "constraints", "symmetric"
    options = {name: getattr(config, name) for name in kept}
    return run_fit(
        Config(inputs, rank, config.rng, n_iter_max=_PILOT_SWEEPS, tol=tol, **options)
    )


def _size_splines(pilot: Fit, mode: int, coordinates: np.ndarray | None) -> Fit:
    """The fit with the fewest splines whose score is close to the lowest."""
    length = pilot.config.inputs.data.shape[mode]
    slack = min(_SHARE_OF_ERROR, _SHARE_OF_DATA / max(pilot.error**2, 1e-30))
    base = replace(pilot.held_config, n_iter_max=_SWEEPS_PER_SIZE)
    scores: dict[int, float] = {}
    fits: dict[int, Fit] = {}

    def score(size: int, start: Fit) -> float:
        """Generalised cross-validation, in logarithms."""
        inputs = base.inputs.with_dictionary(
            base.sharing(mode), sized_spline(length, coordinates, size)
        )
        prepared = prepare(config := replace(base, inputs=inputs))
        problem, is_first = prepared.problem, not scores
        spare = 1 - problem.n_parameters(config.rank) / problem.data.n_observed
        # Atoms that fit inside a run of empty slices would leave it undetermined.
        lost = [
            len(undetermined_slices(p, mode, False)) for p in (prepared, start.prepared)
        ]
        scores[size], fits[size] = math.inf, start
        if is_first or (spare > 0 and lost[0] <= lost[1]):
            fits[size] = run_fit(
                replace(config, init=WarmStart(start.model())), prepared
            )
            loss = max(
                problem.loss.excess_loss(fits[size].run.misfit), problem.error_floor
            )
            scores[size] = math.log(loss) - 2 * math.log(max(spare, 1e-3))
        return scores[size]

    size = first = pilot.run.problem.n_atoms[mode]
    most = count_places(length, coordinates)
    score(first, pilot)
    # A fast rhythm gains nothing until the atoms are fine enough to follow it.
    finest, lowest = score(most, fits[first]), scores[first]
    while (larger := math.ceil(size * _SIZE_RATIO)) < most:
        found = score(larger, fits[size])
        if found == math.inf or lowest - slack <= min(found, finest):
            break
        size, lowest = larger, min(lowest, found)
    else:
        score(most, fits[size])  # from closer by
    size = first
    while size > _FEWEST_ATOMS and scores[size] <= min(scores.values()) + slack:
        size, above = max(int(size / _SIZE_RATIO), _FEWEST_ATOMS), size
        score(size, fits[above])
    return fits[min(n for n in scores if scores[n] <= min(scores.values()) + slack)]


def _shortest_description(pilot: Fit, mode: int) -> Dictionary | None:
    """The candidate that codes a mode's factor in the fewest bits, if any helps."""
    inputs, (factor, noise) = pilot.config.inputs, _quantise(pilot, mode)
    length, seen = len(factor), np.flatnonzero(inputs.data.counts[mode])
    if len(seen) < _SHORTEST_MODE or not factor.size:
        return None
    observed = factor[seen]
    # Thresholds on the entries themselves pay if most of them are noise.
    sparse = np.mean(np.abs(observed) < 1) > 0.5 and (np.abs(observed).max(0) > 3).any()
    unordered = identity(length) if sparse else None
    if not (candidates := list(_candidates(length, inputs.coordinates(mode)))):
        return unordered
    shuffles = (pilot.config.rng.permutation(observed) for _ in range(_SHUFFLES))
    # Straight lines bridge the slices that have no observed cell.
    real, *shuffled = (
        np.column_stack(
            [np.interp(np.arange(length), seen, column) for column in rows.T]
        )
        for rows in (observed, *shuffles)
    )
    costs = [(_bits(atoms, real, noise), atoms) for atoms in candidates]
    lowest = min(cost for cost, _ in costs)
    # Near ties go to the earlier, which is the safer at the ends and across gaps.
    cost, best = next(pair for pair in costs if pair[0] <= 1.03 * lowest)
    if cost < (1 - _SAVING) * _bits(identity(length), real, noise):
        # In logarithms, as what thin atoms lose of shuffled rows varies manyfold.
        chance = np.log([_bits(best, rows, noise) for rows in shuffled])
        if math.log(cost) < chance.mean() - max(_SAVING, _DEVIATIONS * chance.std()):
            return best
    return unordered


def _quantise(pilot: Fit, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """A factor's live columns in quantisation steps, and each one's noise."""
    state, problem = pilot.state, pilot.run.problem
    weights, factor = to_numpy(state.weights), to_numpy(state.factors[mode])
    # Where components are alike, each one's entries are less certain.
    gram = to_numpy(cross_gram(state.factors, state.factors, skip=mode)).astype(float)
    scale = np.sqrt(np.diag(gram)) + 1e-30
    inflation = np.diag(
        np.linalg.inv(gram / np.outer(scale, scale) + 1e-2 * np.eye(len(gram)))
    )
    curvature = to_numpy(problem.loss.curvature(state, mode)).astype(float)
    noise = problem.noise_level(len(weights), pilot.run.misfit)
    alive = weights * curvature > 0
    columns = (factor * weights)[:, alive].astype(float)
    blur = 2 * noise * np.sqrt(inflation[alive]) / curvature[alive]
    steps = np.maximum(blur, _FINEST * np.sqrt((columns**2).mean(axis=0)))
    return columns / steps, np.maximum(blur / steps, 1e-3)


def _bits(atoms: Dictionary, factor: np.ndarray, noise: np.ndarray) -> float:
    """``log(1 + c^2)`` for each code, and the squares of what no code can give.

    A code well above 1 costs its digits; one below costs its square, as an error.
    """
    coding = analyse_dictionary(atoms).coding
    codes = coding.encode(factor)
    lost = (factor - coding.atoms.matmat(codes)) / noise
    return float(np.log1p(codes**2).sum() + (lost**2).sum())


def _candidates(length: int, coordinates: np.ndarray | None) -> Iterator[Dictionary]:
    """The ordered atoms that a mode's coordinates allow."""
    if coordinates is not None and not has_order(coordinates):
        return
    if (order := even_order(coordinates, length)) is not None:
        waves = [dct(length), fourier(length)]
        # There are about 0.3 p^2 atoms up to the period p; at most one for two samples.
        period = min(_LONGEST_PERIOD, math.isqrt(3 * length // 2))
        if period >= 4 and length * period**2 <= 2**23:
            waves.append(ramanujan(length, period))
        yield from (permute_rows(atoms, np.argsort(order)) for atoms in waves)
    places = uneven_places(coordinates)
    if places is not None and not np.isfinite(places).all():
        return
    for share in (4, 8, 16):
        if (n_atoms := count_places(length, coordinates) // share) >= 4:
            atoms = sized_spline(length, coordinates, n_atoms)
            if places is None and order is not None:
                atoms = permute_rows(atoms, np.argsort(order))
            yield atoms


def compare_with_nodes(fit: Fit) -> Fit:
    """Say so if a graph's nodes give a smaller model; for counts, return that one."""
    config = fit.config
    modes = [m for m in fit.settings.learned if _is_full_graph_basis(config.inputs, m)]
    if not modes or not fit.run.n_sweeps or fit.run.stop_reason == "callback":
        return fit
    if config.term.models_rates:
        # Plain rates have exact zeros, which no Gaussian approximation would show.
        plain = run_fit(config.without_dictionaries(modes))
        if plain.model().nnz >= fit.model().nnz:
            return fit
        fit, remedy = plain, "They were fitted there with no dictionary."
    else:
        modes = [mode for mode in modes if _is_sparser_on_nodes(fit, mode)]
        remedy = 'Pass "identity" there for a smaller model.'
    if modes:
        named = " and ".join(describe_mode(m, config.inputs.labels) for m in modes)
        warn(f"The components need more graph atoms than nodes in {named}. {remedy}")
    return fit


def _is_full_graph_basis(inputs: Inputs, mode: int) -> bool:
    """Whether a mode has a graph's complete basis, and no empty slice to fill."""
    atoms, data = inputs.dictionaries[mode], inputs.data
    return (
        atoms is not None
        and atoms.kind == "graph_fourier"
        and atoms.n_atoms == data.shape[mode]
        and inputs.codings[mode].orthonormal
        and (data.complete or bool(data.counts[mode].all()))
    )


def _is_sparser_on_nodes(fit: Fit, mode: int) -> bool:
    """Compare the marginal likelihoods of a factor in the two orthonormal bases."""
    problem, state = fit.run.problem, fit.state
    codes, rank = to_numpy(state.codes[mode]), state.rank
    one_band = np.zeros(len(codes), int)
    (seen,) = score_statistics(problem, state, fit.run.misfit, [mode])
    factor = to_numpy(state.factors[mode]) * to_numpy(state.weights)
    nodes = posterior(seen.scores(factor, seen.descent), one_band)
    scores = seen.code_scores(problem, state, mode)
    atoms = posterior(scores, fit.settings.bands[mode]).evidence
    likelier = nodes.evidence > atoms + rank * math.log(len(codes))
    return likelier and nodes.kept.sum() < int((codes != 0).sum())
