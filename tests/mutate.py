"""Plant one fault at a time in a copy of the package, and check that a test fails.

python tests/mutate.py [part of a fault's name ...]
"""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]

# Per source file: the tests that should notice, then (name, correct text, fault).
FAULTS = {
    "_solver/admm.py": ("block constrained_block", [
        ("flip the dual's sign", "target + rho * (2 * block - shifted)", "target + rho * shifted"),
        ("flip the row dual's sign", "side(2 * factor - copy)", "side(copy)"),
        ("drop the constraint's copy", "partial(restriction.prox, step=1 / rho)", "lambda near: near"),
        ("give a dead column a unit size", "xp.where(sizes == 0, xp.max(sizes), sizes)", "sizes"),
        ("revive a block by a unit size", "fit.as_divisor(sizes)", "non_zero(sizes)"),
        ("keep a stale dual", "_STALE = 1e3", "_STALE = 1e30"),
        ("flip the implied dual", "prox(dense[0] + pull", "prox(dense[0] - pull"),
    ]),
    "_solver/penalty.py": ("block parafac", [
        ("threshold without the step", "highest := thresholds * step", "highest := thresholds"),
        ("skip the column shrink", "cuts = group * step", "cuts = 0 * group"),
        ("ignore the support", "block = block * support", "pass"),
        ("drop weight_reg", "weight_reg + 0 *", "0 *"),
    ]),
    "_solver/block.py": ("block constrained_block", [
        ("accept an ascent", "gains < -slack", "gains < -1e300"),
        ("leave a block infeasible", "        new = coding.feasible(new)\n", "        pass\n"),
        ("forget the threshold on counts", "else exposure + penalty.thresholds", "else exposure"),
        ("revive a column by a unit size", "fit.as_divisor(column", "non_zero(column"),
        ("step uphill", "block + descent / curvature", "block - descent / curvature"),
    ]),
    "_solver/ao_admm.py": ("degeneracy parafac properties", [
        ("skip a mode", "        state = problem.with_block(state, mode, block)", "        state = problem.with_block(state, mode, block) if mode else state"),
        ("keep an overshoot", "negated(bold) | (gain > misfit.resolution)", "True"),
        ("lose the momentum", "codes + momentum *", "codes + 0 *"),
        ("grow on round-off", "pulls = share *", "pulls = 0 *"),
    ]),
    "_solver/paper.py": ("block parafac", [
        ("print the paper's dual", "step * sparse - dual", "step * sparse + dual"),
        ("take the signed maximum", "scale := column_peaks(solved)", "scale := solved.max(0)"),
        ("ignore mask_weight", "and trust is not None", "and False"),
        ("return the dense codes", "state_from(scale, sparse)", "state_from(scale, dense)"),
        ("misstate the threshold", "thresholds * product(list(map(column_norms, others)))", "thresholds"),
    ]),
    "_solver/coding.py": ("block constrained_block", [
        ("forget the null space", "side / rho + self.right @", "self.right @"),
    ]),
    "_solver/losses/squared.py": ("parafac", [
        ("drop the mask", "data.complete or fill is not None", "True"),
        ("report the filled error", "last is None or self.fills_gaps", "last is None"),
    ]),
    "_solver/losses/poisson.py": ("losses", [
        ("never leave zero", "self.event * boldness", "0.0"),
        ("overstate the exposure", "data.mask_mttkrp(state.factors, mode)", "1.1 * data.mask_mttkrp(state.factors, mode)"),
        ("give counts' thresholds a unit", "degree: ClassVar[int] = 1", "degree: ClassVar[int] = 2"),
    ]),
    "_solver/losses/huber.py": ("losses", [
        ("let sentinels pull", "_FAR = 10", "_FAR = 1e40"),
        ("misprice the straight lines", "(inner_squares - clipped) / 2", "inner_squares / 2"),
        ("freeze Huber's threshold", "wanted < 0.97 * self.threshold", "wanted < 0"),
        ("misjudge the noise", "_CLIPPED_VARIANCE = 0.92", "_CLIPPED_VARIANCE = 0.62"),
    ]),
    "_solver/terms.py": ("constrained_block", [
        ("take the wrong root", "4 * square * constant", "2 * square * constant"),
    ]),
    "_solver/restriction.py": ("constrained_block", [
        ("lift too little", "self.lift * positive_part", "0.5 * self.lift * positive_part"),
    ]),
    "_solver/duplicates.py": ("duplicates", [
        ("keep twins", "_ALIKE = 0.999", "_ALIKE = 1.001"),
        ("merge at any price", "<= objective + slack", "<= objective + 1e300"),
    ]),
    "_operators/waves.py": ("operators", [
        ("flip the sines", "phases[2::2] = -1j", "phases[2::2] = -1"),
        ("mirror the constant", "waves.span, 2, 1)", "waves.span, 2, 2)"),
        ("keep all the cosines", '.T[: self.n_atoms]', ".T[-self.n_atoms :]"),
    ]),
    "_operators/linear.py": ("operators", [
        ("drop a joined part", "functools.reduce(operator.add, terms)", "next(terms)"),
        ("call any atoms the same", "difference <= 1e-12", "difference <= 1e12"),
    ]),
    "_operators/sparse.py": ("operators", [
        ("misstate sparse norms", "self._holding(values), norms * peaks", "self._holding(values), norms"),
        ("forget the energy's square", "self.array.power(2) @ atoms", "self.array @ atoms"),
    ]),
    "_decomposition/result.py": ("parafac", [
        ("weigh an empty component", "zeroed(weights, ~empty)", "weights"),
    ]),
    "_decomposition/selection.py": ("selection", [
        ("trust any order", "if math.log(cost) <", "if -1e9 <"),
    ]),
    "_solver/problem.py": ("parafac", [
        ("ignore the observed share", "per_cell * self.data.observed_share", "per_cell"),
    ]),
    "_solver/schedule.py": ("parafac", [
        ("freeze the noise level", "< 0.98 * self._lowest.spread", "< 1e-300 * self._lowest.spread"),
    ]),
    "_solver/loop.py": ("parafac", [
        ("keep the worst start", "value(other) <", "value(other) >"),
        ("converge during the ramp", "(sweep >= n_ramp) & (schedule.l1_reg == before)", "True"),
    ]),
    "_solver/refit.py": ("refit parafac", [
        ("let round-off break a tie", "_TIED = 0.9999", "_TIED = 1"),
        ("keep noise atoms", "(evidence > 1)", "(evidence > 0)"),
    ]),
    "_solver/damping.py": ("degeneracy", [
        ("never press harder", "2 * self.strength", "self.strength"),
        ("damp components that add up", "(-gram / non_zero", "(gram / non_zero"),
    ]),
    "_solver/feasibility.py": ("losses", [
        ("keep codes below zero", "codes if coding.splits else coding.feasible(codes)", "codes"),
        ("leave counts unexplained", "branch(problem.loss.rules_out_data(state),", "branch(False,"),
    ]),
    "_decomposition/tuning/race.py": ("tuning", [
        ("prefer the higher held-out loss", "other.losses - one.losses", "one.losses - other.losses"),
        ("leave no penalty out of the race", "best if self.is_ahead(best, none, 0) else none", "best"),
    ]),
    "_decomposition/tuning/held_out.py": ("tuning", [
        ("train on the held-out cells", "cells.without(holdout.coords).data", "cells.data"),
    ]),
    "_solver/prior.py": ("learned_prior", [
        ("keep every coefficient", "~kept * passed", "0 * passed"),
    ]),
    "_decomposition/splines.py": ("splines", [
        ("size splines by their error alone", " - 2 * math.log(max(spare, 1e-3))", ""),
        ("stop climbing before a fast rhythm", "min(score, finest)", "score"),
    ]),
    "_model/red_noise.py": ("summary", [
        ("forget what thresholds hid", " + floor", ""),
    ]),
    "_tasks/resampling.py": ("evidence", [
        ("compare a half with itself", "found_in(rows[1::2])", "found_in(rows[::2])"),
    ]),
    "_tasks/bootstrap.py": ("evidence", [
        ("resample without replacement", "rng.choice(samples, len(samples))", "samples"),
        ("give scores no noise", "self._offset + noise", "self._offset"),
    ]),
    "_model/curves.py": ("curves", [
        ("drop the sines", " + odd * np.sin(angles)", ""),
    ]),
    "_solver/pursuit.py": ("parafac", [
        ("leave flat directions", "_STEPS = 300", "_STEPS = 0"),
    ]),
    "_solver/sketch.py": ("parafac", [
        ("skip the algebra", "if len(bases) == 2:", "if True:"),
    ]),
    "_data/kernels.py": ("interface", [
        ("read one row only", "np.int64(first_rows[cell]) * width", "0"),
        ("skip a mode in the kernel", "in others[:-1]", "in others[1:-1]"),
        ("merge two slices' runs", "coords[mode, following] != i", "False"),
        ("drop a factor from the values", "stacked[i, r] * stacked[j, r]", "stacked[j, r]"),
    ]),
    "_data/sparse.py": ("interface", [
        ("add the gaps' Gram matrices", "mode) - self.gaps.row_grams", "mode) + self.gaps.row_grams"),
        ("leave the gaps unfilled", "product += self.gaps", "self.gaps"),
    ]),
    "_imputation/stored/out.py": ("out", [
        ("let out round the cells", "slack * ~observed", "slack"),
    ]),
    "_imputation/stored/filling.py": ("out", [
        ("write out by position", "order.of_values(filled[kept])", "filled[kept]"),
    ]),
    "_imputation/input_tensor.py": ("ownership", [
        ("keep the caller's tensor", "owned(loaded(tensor))", "loaded(tensor)"),
        ("round a mixed list", "settled_exactly(tensor)", "tensor"),
        ("return rounded integers", "filled = as_integers(filled, original)", "pass"),
    ]),
    "_model/cp_tensor.py": ("conventions", [
        ("keep labels after a product", "np.flatnonzero(mixed).tolist()", "[]"),
    ]),
    "_data/runs.py": ("interface", [
        ("leave the values unsorted", "own, *parts = (part.take(order) for part in (own, *parts))", "own = own.take(order)"),
    ]),
    "_data/dense.py": ("interface", [
        ("reuse a stale fill", "not same_objects(self._filled[0], fill)", "self._filled[0] is None"),
    ]),
    "_data/passes/cellwise.py": ("interface passes", [
        ("unmask the model", "rebuilt *= self.observed", "pass"),
        ("take a second model for the first", "bool(self.models) and same_objects(self.models[-1], model)", "bool(self.models)"),
    ]),
    "_data/passes/kernel.py": ("passes", [
        ("count a moved tile's rows twice", "(n_done <= i)", "(n_done <= _ROWS)"),
        ("count a moved tile's columns twice", "n_skipped - v * self.lanes", "n_skipped - self.columns"),
        ("keep the rows' totals", "place.store(total.zero())", "pass"),
    ]),
    "_data/passes/shares.py": ("passes", [
        ("drop a share's sums", "results[0] if n_results == 1 else results.sum(axis=0)", "results[0]"),
    ]),
    "_data/passes/contraction.py": ("interface", [
        ("reuse a stale product", "same_objects(contracted, ordered[start:stop])", "same_objects(contracted, [])"),
    ]),
    "_data/grams.py": ("interface", [
        ("count the padding", "0 * first[:1]", "first[:1]"),
    ]),
    "_imputation/blending/panel.py": ("tensors", [
        ("forget the held-out values", "cls(data, *data.cells_to_predict(holdout.coords), holdout)", "cls(data, *data.cells_to_predict(holdout.coords), holdout._replace(values=0 * holdout.values))"),
    ]),
    "_imputation/fillers/cp/forms.py": ("tensors", [
        ("leave slices balanced", "model.factors[mode] * scale.sizes[:, None]", "model.factors[mode]"),
    ]),
    "_imputation/blending/intervals.py": ("tables", [
        ("ignore the usual error", "np.exp(2 * total) * self.by_depth(around)", "np.ones(len(total))"),
    ]),
    "_imputation/fillers/gaussian/field.py": ("local", [
        ("draw with the wrong variance", "roots.mT @ roots", "4 * roots.mT @ roots"),
    ]),
    "_imputation/blending/blend.py": ("local", [
        ("blend by the wrong scale", "[0] / sizes\n", "[0] * sizes\n"),
    ]),
    "_imputation/gappy_arrays.py": ("local", [
        ("hold instead of bridging", "first + share * (last - first)", "first"),
    ]),
    "_imputation/inspection/graph.py": ("local", [
        ("krige to the mean", "return level + (roots", "return level + 0 * (roots"),
    ]),
    "_imputation/inspection/steps.py": ("tables calendar", [
        ("forecast on days of rest", "if day.weekday() not in rest", "if True"),
        ("close up absent dates", "np.maximum(np.round(intervals / step), intervals > 0)", "np.ones(len(intervals))"),
    ]),
    "_imputation/inspection/units.py": ("tables", [
        ("give all columns one unit", "mixed or (table and not counts)", "False"),
    ]),
    "_imputation/inspection/screening.py": ("tables", [
        ("believe codes", "if gap / least > tail:", "if False:"),
    ]),
    "_imputation/bounds.py": ("tables", [
        ("ignore the upper bound", "values.clip(lower, upper)", "values.clip(lower)"),
    ]),
    "_imputation/fillers/cp/member.py": ("service", [
        ("distrust new slices", "self.noise * np.eye(rank)", "1e9 * np.eye(rank)"),
        ("score new slices by squares", 'self.settings["loss"]', '"squared"'),
    ]),
    "_imputation/matching.py": ("service", [
        ("return columns in the fitted order", "moved[mode] = rows[gaps[mode]]", "pass"),
    ]),
    "_imputation/new_slices.py": ("service", [
        ("forget the fitted past", "_CONTEXT = 128", "_CONTEXT = 0"),
    ]),
    "_imputation/forecasting/rules.py": ("service", [
        ("shift the seasons", "history[len(history) - count * period :]", "np.roll(history, 3, 0)[len(history) - count * period :]"),
    ]),
    "_imputation/stored/blocks.py": ("out", [
        ("fill with no halo", "min(HALO, max(array.chunks[mode]))", "0"),
    ]),
    "_imputation/stored/one_model.py": ("stored", [
        ("drop the sample's form", 'settings["center"] or settings["balance"]', "False"),
    ]),
    "_imputation/blending/ensemble.py": ("limits tables grids_and_counts", [
        ("halve the intervals", "widths = fills.usual_errors *", "widths = fills.usual_errors / 2 *"),
        ("measure the unbounded fill", "clip(values, held.coords)", "values"),
        ("leave totals short", "_shortfall(blend, held, whole or fold)", "1"),
        ("never lift a seen limit", "_CONVINCING = 36", "_CONVINCING = 1e30"),
    ]),
    "_imputation/inspection/patterns.py": ("steadiness local", [
        ("miss the week", "_DAY, 7 * _DAY,", "_DAY, 6 * _DAY,"),
        ("let a meter run back", "np.mean(_envelopes(between), axis=0)", "between"),
        ("let the sun shine at night", "[..., phases]] = 0", "[..., phases]] += 0"),
    ]),
    "_imputation/inspection/layout.py": ("layouts", [
        ("unfold years and months", "_JUMP = 2", "_JUMP = 0"),
        ("forecast the sites in reverse", "np.lexsort(codes[::-1])", "np.lexsort(codes)"),
    ]),
    "_imputation/fillers/simple.py": ("steadiness", [
        ("shrink levels to nothing", "totals / (counts + shrinkage)", "totals / (counts + 99 + shrinkage)"),
        ("turn the surface over", "-inner[:, ~gaps]", "inner[:, ~gaps]"),
    ]),
    "_imputation/fillers/similar_rows.py": ("steadiness", [
        ("let a row copy itself", "        if are_new:", "        if False:"),
        ("prefer the distant rows", "-_SHARPNESS * distances / reach", "-_SHARPNESS * reach / distances"),
    ]),
    "_holdout/anchored_pattern.py": ("steadiness", [
        ("hold out no long run", "1 / 2, 1 / 4", "1 / 2000, 1 / 4"),
    ]),
    "_imputation/fillers/cp/search.py": ("tensors grids_and_counts", [
        ("keep the worse trial", "other.loss < (1 - margin) * best.loss", "other.loss > best.loss"),
        ("never leave the first form", "best = _better(best, raced[-1])", "pass"),
        ("stop short of a pinned rank", "grown.loss > enough and not best.modeller.pins.rank", "True"),
        ("never move a penalty", "self._walked(best, move)", "best"),
    ]),
}  # fmt: skip


def outcome(path, tests, correct, fault):
    source = (ROOT / "tensorly_mdtd" / path).read_text()
    if correct not in source:
        return "OUT OF DATE"
    with tempfile.TemporaryDirectory() as folder:
        skipped = shutil.ignore_patterns("__pycache__")
        for name in ("tensorly_mdtd", "tests"):
            shutil.copytree(ROOT / name, Path(folder, name), ignore=skipped)
        shutil.copy(ROOT / "pyproject.toml", folder)
        copy = Path(folder, "tensorly_mdtd", path)
        modules = [
            str(next(Path(folder).glob(f"tests/**/test_{name}.py")))
            for name in tests.split()
        ]
        copy.write_text(source.replace(correct, fault))
        if (status := run_tests(folder, *modules)) != 1:
            return "BROKEN RUN" if status else "SURVIVED"
        # A test that fails without the fault too has caught nothing.
        copy.write_text(source)
        return "BROKEN RUN" if run_tests(folder, "--lf", *modules) else "caught"


def run_tests(folder, *arguments):
    command = [sys.executable, "-m", "pytest", "-xq", "-k", "not jax and not torch"]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.run(
        [*command, *arguments],
        cwd=folder,
        env=os.environ | threads,
        capture_output=True,
    ).returncode


def main(wanted):
    def run(job):
        name, *arguments = job
        print(f"{(result := outcome(*arguments)):12} {name}", flush=True)
        return result == "caught"

    jobs = [
        (name, path, tests, correct, fault)
        for path, (tests, faults) in FAULTS.items()
        for name, correct, fault in faults
        if not wanted or any(part in name for part in wanted)
    ]
    with ThreadPoolExecutor(2) as pool:
        caught = list(pool.map(run, jobs))
    print(f"{sum(caught)} of {len(caught)} faults were caught")
    return not all(caught)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
