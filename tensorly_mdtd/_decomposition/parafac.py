"""The decomposition, as a function and as a class."""

import copy
import functools
import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import Any, Literal, Self, TypedDict, Unpack, overload

import numpy as np

from .._backend.algebra import safe_divisor
from .._backend.arrays import cast, context_of, full_precision
from .._backend.tracing import is_live, is_traced
from .._base.checks import check_choice
from .._base.estimator import Estimator, check_not_a_target
from .._base.types import Array, Mode, Seed, TensorLike
from .._base.utils import progress_bar
from .._labels.modes import mode_index
from .._model.cp_tensor import DictionaryCPTensor, fitted_model, loss_of
from .config import (
    Auto,
    Config,
    Constraints,
    LossLike,
    NonNegative,
    PerMode,
    naming_counterparts,
    read_config,
)
from .cross_validation import cross_validate
from .diagnostics import warn_about_model, warn_disconnected, warn_undetermined
from .dictionary_selection import compare_with_nodes, select_dictionaries
from .fit import Fit, prepare, run_fit
from .init import CPLike, live_parts, read_init
from .inputs import (
    Dictionaries,
    Rank,
    count_places,
    read_inputs,
    sized_spline,
    unlabelled_mask,
)
from .transform import rebuild_slices, score_slices

Callback = Callable[[DictionaryCPTensor, float], object]


class FitOptions(TypedDict, total=False):
    """The keyword options of :func:`dictionary_parafac`, for its overloads."""

    loss: LossLike
    non_negative: NonNegative
    constraints: Constraints
    symmetric: Iterable[Mode] | None
    l1_reg: PerMode
    smoothness: PerMode
    weight_reg: float | None
    refit: bool | None
    mask: TensorLike | None
    cell_weights: TensorLike | None
    gaps: Literal["auto", "exact", "fill"]
    solver: Literal["ao_admm", "paper"]
    rho: float | None
    mask_weight: float
    n_init: int
    n_iter_max: int
    tol: float | None
    init: Literal["auto", "svd", "random"] | CPLike
    linesearch: bool | Auto
    random_state: Seed
    fixed_modes: Mode | Iterable[Mode] | None
    normalize_factors: bool
    callback: Callback | None
    verbose: bool | int


@overload
def dictionary_parafac(
    tensor: TensorLike,
    rank: Rank,
    dictionaries: Dictionaries = None,
    *,
    return_errors: Literal[False] = False,
    **options: Unpack[FitOptions],
) -> DictionaryCPTensor: ...
@overload
def dictionary_parafac(
    tensor: TensorLike,
    rank: Rank,
    dictionaries: Dictionaries = None,
    *,
    return_errors: Literal[True],
    **options: Unpack[FitOptions],
) -> tuple[DictionaryCPTensor, list[float]]: ...
@overload
def dictionary_parafac(
    tensor: TensorLike,
    rank: Rank,
    dictionaries: Dictionaries = None,
    *,
    return_errors: bool,
    **options: Unpack[FitOptions],
) -> DictionaryCPTensor | tuple[DictionaryCPTensor, list[float]]: ...
@naming_counterparts
@full_precision
def dictionary_parafac(
    tensor: TensorLike,
    rank: Rank,
    dictionaries: Dictionaries = None,
    *,
    loss: LossLike = "squared",
    non_negative: NonNegative = False,
    constraints: Constraints = None,
    symmetric: Iterable[Mode] | None = None,
    l1_reg: PerMode = "auto",
    smoothness: PerMode = None,
    weight_reg: float | None = None,
    refit: bool | None = None,
    mask: TensorLike | None = None,
    cell_weights: TensorLike | None = None,
    gaps: Literal["auto", "exact", "fill"] = "auto",
    solver: Literal["ao_admm", "paper"] = "ao_admm",
    rho: float | None = None,
    mask_weight: float = math.inf,
    n_init: int = 1,
    n_iter_max: int = 1000,
    tol: float | None = 1e-8,
    init: Literal["auto", "svd", "random"] | CPLike = "auto",
    linesearch: bool | Auto = "auto",
    random_state: Seed = None,
    fixed_modes: Mode | Iterable[Mode] | None = None,
    normalize_factors: bool = True,
    callback: Callback | None = None,
    verbose: bool | int = False,
    return_errors: bool = False,
) -> DictionaryCPTensor | tuple[DictionaryCPTensor, list[float]]:
    r"""Fit a CP model whose factors are sparse codes over dictionaries.

    With unit-norm atoms :math:`\Phi_i`, unit-norm code columns :math:`y_{ir}` and
    weights :math:`w_r \ge 0`, this minimises

    .. math::

        \tfrac12 \big\| \Omega * (X - \sum_r w_r\, \Phi_1 y_{1r} \circ \dots \circ
        \Phi_N y_{Nr}) \big\|^2 + \sum_r w_r \big(\gamma + \sum_i \lambda_i
        \|\omega_i * y_{ir}\|_1\big).

    Parameters
    ----------
    tensor : tensor of shape (I_1, ..., I_N)
        Dense, sparse, memory-mapped, Zarr, HDF5, netCDF, Dask, ``xarray.DataArray``
        or a pandas, Polars or Arrow table, of order 2 or more. Cells that are NaN,
        null, masked or a declared fill value are missing. Labels are kept, and the
        other arguments are matched to them.
        Float32 and narrower floats are fitted in float32, all else in float64.
    rank : int, float or "same"
        The number of components. As in ``parafac``, a fraction up to 1.0 is the number
        of a plain model's parameters over that of the cells, and ``"same"`` is 1.0.
    dictionaries : list, dict or str, optional
        One entry per mode, or ``{mode: entry}`` by number or dimension name. An
        entry is a ``Dictionary``, a matrix of shape (I_i, n_atoms), a NetworkX
        graph or an adjacency matrix, None for a plain CP mode, or a name: ``"dct"``,
        ``"fourier"``, ``"ramanujan"``, ``"spline"``, ``"wavelet"`` or ``"identity"``.
        ``"auto"`` picks the one that codes a plain fit's factor most briefly, or none,
        and ``"spline"`` takes as many atoms as the data supports;
        ``model.dictionaries`` shows the result. One name serves all modes.
    loss : str or losses.Loss, default "squared"
        What replaces the first term. ``"huber"`` resists stray values, with a
        threshold that follows the noise; :func:`find_outliers` then lists them.
        ``"poisson"`` and ``"negative_binomial"`` suit counts, and ``"gamma"`` positive
        values; these make every factor non-negative. ``"bernoulli"`` fits the log-odds
        of zeros and ones. See :doc:`/losses`.
    non_negative : bool, list or dict, default False
        The modes whose factors have no negative entry: a list of them, or True or
        False for all or for each.
    constraints : dict or list, optional
        ``{mode: entry}``, where an entry is ``"non_negative"``, ``"unimodal"``,
        ``"increasing"``, ``"decreasing"``, ``"orthogonal"``, a
        :class:`~tensorly_mdtd.constraints.Constraint`, a function
        ``prox(factor, step)``, or a list of those. A mode may also have a dictionary.
    symmetric : tuple of int or str, optional
        Modes that share one factor. A dictionary, a constraint or a threshold that is
        given to one of them applies to them all.
    l1_reg : float, "auto", "cv", list or dict, default "auto"
        The thresholds :math:`\lambda_i`, in the data's units, or with no unit
        for the Poisson loss. One value applies to the modes that have a dictionary.
        ``"auto"`` learns a penalty for each coefficient from a pilot fit, by
        empirical Bayes. ``"cv"`` chooses the thresholds by cross-validation, and
        also each of the next three options that is left as None.
    smoothness : float, list or dict, optional
        Sets :math:`\omega_i` to ``(1 + roughness) ** smoothness``, so that rough
        atoms cost more. By default it is 0.
    weight_reg : float, optional
        The penalty :math:`\gamma` on the sum of the weights. It needs no
        dictionary. By default it is 0.
    refit : bool, optional
        Once the atoms are chosen, fit their coefficients again with no penalty. By
        default that is done, unless all the thresholds are learned.
    mask : tensor of shape (I_1, ..., I_N), optional
        True or 1 where observed. What lies under the mask has no effect.
    cell_weights : tensor that broadcasts to that shape, optional
        Non-negative numbers that multiply each cell's loss, such as one over its
        variance. The tensor must be in memory, and have no unstored zeros.
    gaps : {"auto", "exact", "fill"}, default "auto"
        Leave missing cells out exactly, or fill them from the model at each
        sweep. Both minimise the same objective; ``"auto"`` chooses by cost.
    solver : {"ao_admm", "paper"}, default "ao_admm"
        ``"paper"`` is Algorithm 1 of [1]_, with its errata mended.
    rho : float, optional
        The paper solver's ADMM parameter. By default it follows each Gram matrix.
    mask_weight : float, default infinity
        The paper solver's :math:`\lambda_d`. Infinity keeps observed cells as
        they are, which is the paper's sparse scheme.
    n_init : int, default 1
        The number of starts. The one with the lowest objective is kept.
    n_iter_max : int, default 1000
        The most sweeps over the modes. A fifth is kept for any refit, and a pilot fit
        takes at most half of the rest.
    tol : float, default 1e-8
        Stop when ``sqrt(2 * objective) / norm(tensor)`` changes by less than this
        in a sweep, or when only round-off is left. 0 or None runs exactly
        ``n_iter_max`` sweeps.
    init : {"auto", "svd", "random"} or CPTensor, default "auto"
        ``"svd"`` takes each mode's leading singular vectors from a randomised
        sketch; ``"auto"`` also tries to separate them into components by algebra.
        A given model is projected on the dictionaries' spans. If it has dead
        components, they are drawn again, and an automatic start is tried too.
    linesearch : bool or "auto", default "auto"
        Extrapolate between sweeps, undoing any that overshoots. ``"auto"`` does so
        except in plain CP of complete data with ``tol=0``, whose sweeps then match
        ``parafac``'s.
    random_state : int, RandomState or Generator, optional
        Seeds the start. One seed gives the same model on every backend. By default,
        NumPy's global generator is used.
    fixed_modes : list of int or str, optional
        Modes that keep their starting factor, and pay no penalty. Factors from a given
        ``init`` come back unchanged, and the components then keep their order.
    normalize_factors : bool, default True
        Give the factors' columns unit norm. False moves the weights into the first
        free factor, so that they are 1, or 0 for a dead component.
    callback : callable, optional
        Called as ``callback(model, relative_error)`` on each start and after each
        sweep, but not in trial fits. A true result after a sweep ends the fit there.
    verbose : bool, default False
        Show a progress bar.
    return_errors : bool, default False
        Also return the errors.

    Returns
    -------
    model : DictionaryCPTensor
        On the active backend, in the data's precision and on its device. Gradients
        flow from it to ``tensor``; see :doc:`/backends`.
    errors : list of float
        The relative error on the observed cells after each sweep, if asked for.

    Warns
    -----
    ConvergenceWarning
        If ``tol`` is on and the sweeps run out.
    UserWarning
        If components cancel each other or end with weight 0, nothing determines a
        slice, the observed cells fall into unconnected groups, a graph's atoms enlarge
        the model, or atoms that need even steps get a mode whose coordinates are out of
        order or uneven.

    References
    ----------
    .. [1] M. McNeil and P. Bogdanov, "Multi-Dictionary Tensor Decomposition",
       arXiv:2309.09717, 2023.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mdtd.dictionaries import dct
    >>> rng = np.random.default_rng(0)
    >>> wave = np.asarray(dct(50))[:, [1, 4]].sum(axis=1)
    >>> tensor = np.einsum("i,j,k->ijk", rng.random(6), rng.random(7), wave)
    >>> tensor += 0.01 * rng.standard_normal(tensor.shape)
    >>> model = dictionary_parafac(tensor, 1, {2: dct(50)}, random_state=0)
    >>> np.flatnonzero(model.codes[2])
    array([1, 4])
    """
    given = locals()
    inputs = read_inputs(tensor, dictionaries, mask, None, True, cell_weights)
    config = read_config(
        inputs, rank, **{n: given[n] for n in FitOptions.__annotations__}
    )
    check_choice(normalize_factors, "normalize_factors", (True, False))
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {callback!r}.")
    with progress_bar(verbose, config.n_init * config.n_iter_max, "sweep") as advance:
        show_trial = functools.partial(advance, 0, "cross-validating")
        config = replace(config, on_trial=show_trial, in_turn=callback is not None)

        def monitor(now: Fit) -> bool:
            advance(min(1, now.run.n_sweeps), f"error={now.error:.6g}")
            return callback is not None and bool(
                callback(now.model(report=False), now.error)
            )

        model = decompose(config, monitor if verbose or callback is not None else None)
    if not normalize_factors:
        model = _with_unit_weights(model, {*config.fixed_modes, *config.symmetric})
    assert model.report is not None
    return (model, list(model.report.errors)) if return_errors else model


def decompose(
    config: Config, monitor: Callable[[Fit], bool] | None = None
) -> DictionaryCPTensor:
    """Choose dictionaries and penalties, fit, and warn. ``monitor`` sees each sweep."""
    config, tensor = _with_fixed_curves(config), config.inputs.data
    if tensor.is_traced or any(map(is_traced, live_parts(config.init))):
        _check_traceable(config, monitor is not None)
        return run_fit(config).model()
    # The choices below pass no gradient.
    config = replace(config, inputs=replace(config.inputs, data=tensor.detach()))
    if config.cross_validate or config.inputs.auto_modes or config.inputs.spline_modes:
        read_init(config)  # refuses a bad one before any work
    config = select_dictionaries(config)
    config, errors = cross_validate(config) if config.cross_validate else (config, {})
    if tensor.is_live and not config.tol:  # so the gradient goes through every sweep
        config = replace(config, inputs=replace(config.inputs, data=tensor))
    prepared = prepare(config)
    warn_undetermined(prepared, config.l1_reg)
    warn_disconnected(prepared, config.fixed_modes)
    fit = compare_with_nodes(run_fit(config, prepared, monitor))
    model = fit.model(
        fit.differentiable(tensor) if tensor.is_live and config.tol else None
    )
    assert model.report is not None
    model.report = replace(model.report, **errors)
    warn_about_model(fit, model)
    return model


def _check_traceable(config: Config, has_monitor: bool) -> None:
    """Refuse the options that decide something from values, which a trace lacks."""
    for is_used, remedy in (
        (config.tol > 0, "tol stops a fit by its error. Pass tol=0, and n_iter_max"),
        (
            config.inputs.auto_modes or config.inputs.spline_modes,
            'dictionaries has "auto" or "spline", which the data settles. Pass atoms',
        ),
        (
            None in config.l1_reg.values(),
            "l1_reg is chosen from the data. Pass a number",
        ),
        (
            config.term.follows_noise and config.loss_parameter is None,
            "loss follows the noise. Pass losses.Huber(threshold) or "
            "losses.NegativeBinomial(dispersion)",
        ),
        (has_monitor, "callback and verbose show each sweep. Leave them out"),
    ):
        if is_used:
            raise ValueError(
                f"Under jax.jit and jax.vmap no value is known, but {remedy}."
            )


def _with_fixed_curves(config: Config) -> Config:
    """Give a fixed ``"spline"`` mode atoms that can hold its given factor."""
    inputs = config.inputs
    modes = inputs.spline_modes & set(config.fixed_modes)
    if not modes or isinstance(config.init, str):
        return config
    theirs = dict(enumerate(getattr(config.init, "dictionaries", ())))
    for mode in modes:
        atoms, length = theirs.get(mode), inputs.data.shape[mode]
        coordinates = inputs.coordinates(mode)
        most = count_places(length, coordinates)
        is_own = atoms is not None and atoms.kind == "spline" and atoms.n_atoms <= most
        size = atoms.n_atoms if atoms is not None and is_own else most
        inputs = inputs.with_dictionary(mode, sized_spline(length, coordinates, size))
    return replace(config, inputs=inputs)


def _with_unit_weights(
    model: DictionaryCPTensor, fixed: Collection[int]
) -> DictionaryCPTensor:
    """Move the weights into the first factor that is not ``fixed``, if there is one."""
    if not (free := sorted(set(range(len(model.factors))) - set(fixed))):
        return model
    weights, codes, factors = model.weights, model.codes, list(model.factors)
    for group in (codes, factors):
        group[free[0]] = group[free[0]] * safe_divisor(weights)
    return DictionaryCPTensor(
        cast(weights != 0, context_of(weights)),
        codes,
        model.dictionaries,
        factors=factors,
        report=model.report,
        labels=model.labels,
    )


class MDTD(Estimator):
    """Multi-dictionary tensor decomposition, as an estimator.

    Takes the arguments of :func:`dictionary_parafac`, apart from ``tensor`` and
    ``return_errors``. As with TensorLy's ``CP``, they are checked at the fit.

    Attributes
    ----------
    decomposition_ : DictionaryCPTensor
        The fitted model.
    errors_ : list of float
        The relative error on the observed cells after each sweep.

    Examples
    --------
    >>> import numpy as np
    >>> tensor = np.einsum("i,j,k->ijk", [1.0, 2.0, 2.0], [3.0, 4.0], [1.0, 1.0])
    >>> mdtd = MDTD(rank=1, random_state=0).fit(tensor)
    >>> mdtd.transform(2 * tensor[:1]).round(3)
    array([[0.667]])
    """

    decomposition_: DictionaryCPTensor
    errors_: list[float]

    @naming_counterparts
    def __init__(
        self,
        rank: Rank,
        dictionaries: Dictionaries = None,
        *,
        loss: LossLike = "squared",
        non_negative: NonNegative = False,
        constraints: Constraints = None,
        symmetric: Iterable[Mode] | None = None,
        l1_reg: PerMode = "auto",
        smoothness: PerMode = None,
        weight_reg: float | None = None,
        refit: bool | None = None,
        mask: TensorLike | None = None,
        cell_weights: TensorLike | None = None,
        gaps: Literal["auto", "exact", "fill"] = "auto",
        solver: Literal["ao_admm", "paper"] = "ao_admm",
        rho: float | None = None,
        mask_weight: float = math.inf,
        n_init: int = 1,
        n_iter_max: int = 1000,
        tol: float | None = 1e-8,
        init: Literal["auto", "svd", "random"] | CPLike = "auto",
        linesearch: bool | Auto = "auto",
        random_state: Seed = None,
        fixed_modes: Mode | Iterable[Mode] | None = None,
        normalize_factors: bool = True,
        callback: Callback | None = None,
        verbose: bool | int = False,
    ) -> None:
        self.rank = rank
        self.dictionaries = dictionaries
        self.loss = loss
        self.non_negative = non_negative
        self.constraints = constraints
        self.symmetric = symmetric
        self.l1_reg = l1_reg
        self.smoothness = smoothness
        self.weight_reg = weight_reg
        self.refit = refit
        self.mask = mask
        self.cell_weights = cell_weights
        self.gaps = gaps
        self.solver = solver
        self.rho = rho
        self.mask_weight = mask_weight
        self.n_init = n_init
        self.n_iter_max = n_iter_max
        self.tol = tol
        self.init = init
        self.linesearch = linesearch
        self.random_state = random_state
        self.fixed_modes = fixed_modes
        self.normalize_factors = normalize_factors
        self.callback = callback
        self.verbose = verbose

    @classmethod
    def from_model(cls, model: DictionaryCPTensor) -> Self:
        """Make a fitted estimator of a model, such as one from :func:`load`.

        Parameters
        ----------
        model : DictionaryCPTensor

        Returns
        -------
        MDTD
            It scores new slices, and has the model's rank, atoms, loss and constraints.
        """
        model = fitted_model(model)
        # The estimator gets its own arrays. Dictionaries cannot change, and are shared.
        # So are arrays with gradients, which cannot be copied.
        live = filter(is_live, [model.weights, *model.factors, *vars(model)["_codes"]])
        model = copy.deepcopy(model, {id(x): x for x in (*model.dictionaries, *live)})
        estimator = cls(model.rank, model.dictionaries, loss=loss_of(model))
        if model.report:
            own = model.report.constraints
            by_mode = {mode: [c for its, c in own if its == mode] for mode, _ in own}
            estimator.non_negative = model.report.non_negative
            estimator.constraints = by_mode or None
            estimator.symmetric = model.report.symmetric or None
        estimator.decomposition_ = model
        estimator.errors_ = list(model.report.errors if model.report else ())
        return estimator

    def fit_transform(
        self, tensor: TensorLike, mask: TensorLike | None = None
    ) -> DictionaryCPTensor:
        """Fit the model and return it.

        Parameters
        ----------
        tensor : tensor of shape (I_1, ..., I_N)
        mask : tensor of the same shape, optional
            Used instead of the constructor's.

        Returns
        -------
        DictionaryCPTensor
        """
        check_not_a_target(tensor, mask, "Decomposer")
        options: Any = self.get_params()
        if mask is not None:
            options["mask"] = mask
        self.decomposition_, self.errors_ = dictionary_parafac(
            tensor, **options, return_errors=True
        )
        return self.decomposition_

    def fit(self, tensor: TensorLike, mask: TensorLike | None = None) -> Self:
        """Fit the model as :meth:`fit_transform` does, and return the estimator."""
        self.fit_transform(tensor, mask)
        return self

    @full_precision
    def transform(
        self,
        tensor: TensorLike,
        mode: Mode = 0,
        mask: TensorLike | None = None,
        *,
        cell_weights: TensorLike | None = None,
        as_frame: bool = False,
    ) -> Array:
        """Score new slices against the fitted model, which is left unchanged.

        Parameters
        ----------
        tensor : tensor
            The fitted shape, but with any number n of slices along ``mode``. It
            may have gaps. If it is labelled, a mode with spline, cosine or Fourier
            atoms may have coordinates of its own. Scores that those leave uncertain are
            then drawn toward the fitted ones.
        mode : int or str, default 0
            The mode along which the slices are new. Its dictionary is not used.
        mask : tensor of the same shape, optional
            True or 1 where observed.
        cell_weights : tensor that broadcasts to that shape, optional
            By default the constructor's, if those are the same for every slice.
        as_frame : bool, default False
            Return a pandas table, indexed by the slices' labels.

        Returns
        -------
        tensor of shape (n, rank)
            The rows that fit best under the model's loss and non-negativity, on the
            scale of ``decomposition_.factors[mode]``. A slice with fewer observed
            cells than components gets NaN, with a warning, and another warning names
            scores that are undetermined. The rows are in the order of the slices.
        """
        model = self._fitted("decomposition_")
        scores = score_slices(
            model, tensor, mode, mask, not as_frame, self._weights(mode, cell_weights)
        )
        return scores.frame() if as_frame else scores.loadings()

    @full_precision
    def inverse_transform(self, scores: TensorLike, mode: Mode = 0) -> Array:
        """Rebuild slices from their scores, which undoes :meth:`transform`.

        Parameters
        ----------
        scores : matrix of shape (n, rank)
            A row per slice, on the scale of ``decomposition_.factors[mode]``. A row
            with NaN gives a slice of NaN. A frame's or a DataArray's rows label the
            slices, and columns named 0 to ``rank - 1`` may come in any order.
        mode : int or str, default 0
            The mode along which the slices lie.

        Returns
        -------
        tensor
            Expected values in the fitted shape, but with n slices along ``mode``. If
            the model has labels, so has this, in the fitted tensor's type.

        Examples
        --------
        >>> import pandas as pd
        >>> table = pd.DataFrame({"north": [1.0, 2.0], "south": [3.0, 6.0]})
        >>> mdtd = MDTD(rank=1, random_state=0).fit(table)
        >>> new = pd.DataFrame({"south": [12.0], "north": [None]})
        >>> mdtd.inverse_transform(mdtd.transform(new)).round(3)
           north  south
        0    4.0   12.0
        """
        return rebuild_slices(self._fitted("decomposition_"), scores, mode)

    @full_precision
    def residual_scores(
        self, tensor: TensorLike, mode: Mode = 0, mask: TensorLike | None = None
    ) -> Array:
        """Say how badly the model explains each slice, to spot anomalies.

        Takes ``tensor``, ``mode`` and ``mask`` as :meth:`transform` does.

        Returns
        -------
        tensor of shape (n,)
            The root mean square residual over each slice's observed cells.
        """
        model = self._fitted("decomposition_")
        return score_slices(
            model, tensor, mode, mask, False, self._weights(mode)
        ).residuals()

    def _weights(self, mode: Mode, given: Any = None) -> Any:
        """The weights of new slices: those given, or the fit's if they carry over."""
        own, model = self.cell_weights, self.decomposition_
        if given is not None or own is None:
            return given
        mode = mode_index(mode, order := len(model.factors), model.labels, "mode")
        shape = (*[1] * order, *np.shape(unlabelled_mask(own, model.labels)))[-order:]
        return own if shape[mode] == 1 else None
