"""The imputer, as a class and as a function."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal, Self, TypeAlias, TypedDict, Unpack, overload

import numpy as np

from .._backend.arrays import full_precision, to_backend
from .._base.checks import check_choice, check_non_negative, warn
from .._base.estimator import check_not_a_target
from .._base.types import Array, HasLabels, Labelled, Mode, Seed, Shaped, TensorLike
from .._decomposition.config import Auto, LossName, NonNegative, PerMode, read_symmetric
from .._decomposition.inputs import Dictionaries
from .._labels.unwrapping import private_copy
from .._model.cp_tensor import DictionaryCPTensor
from .bounds import Bounds, MaxGap, read_limits
from .fit import fit_state
from .forecast import forecast, time_mode
from .inputs import InputTensor
from .long_table import warn_of_absent_rows
from .new_slices import (
    Match,
    complete_slices,
    ensemble_for,
    match_tensor,
    usual_new_mode,
)
from .options import Options, Parameters
from .out_of_core import fill_in_blocks
from .state import ImputerState

_Mask: TypeAlias = TensorLike | None


class MDTDImputer(Parameters):
    """Fills gaps as :func:`impute` does, in the fitted tensor and in new slices.

    Takes the arguments of :func:`impute`, apart from ``tensor`` and ``coords``.

    Attributes
    ----------
    settings_ : dict
        What was found and chosen: the ``ordered_modes``, their ``periods``, the
        ``variable_mode`` whose slices have units of their own, their ``scales``
        (``"none"``, ``"log"`` or ``"circle"``), ``n_ignored`` codes and spikes, and
        the methods' mean ``weights`` in the fill. The other keys are the first CP
        model's settings, and as ``n_init`` the number of CP models.
    errors_ : dict
        The root mean square error to expect of each method alone, by held-out cells.
    error_ : float
        The same for the fill. NaN if too few cells were observed to hold any out.
    validation_ : list of dict
        One row per CP fit, with its ``split``, its settings, its held-out ``rmse``,
        and the ``loss`` that steered the search. ``pandas.DataFrame`` takes it.
    models_ : list of DictionaryCPTensor
        The CP models, whose average is the method ``"cp"``. They are on the ``scales``.
    model_settings_ : list of dict
        Each model's own settings. With the stabilizer ``"sqrt"``, the model is of
        the square roots. With ``center``, it has one more component, for the means.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> tensor = np.outer(rng.random(30), rng.random(20)) + rng.normal(0, 0.1, (30, 20))
    >>> imputer = MDTDImputer(rank=1, random_state=0)
    >>> filled = imputer.fit_transform(tensor, mask=rng.random((30, 20)) > 0.2)
    >>> round(imputer.error_, 1)
    0.1
    >>> lower, upper = imputer.interval(0.9)
    >>> bool(np.all((lower <= filled) & (filled <= upper)))
    True
    """

    settings_: dict[str, Any]
    validation_: list[dict[str, Any]]
    error_: float
    errors_: dict[str, float]
    models_: list[DictionaryCPTensor]
    model_settings_: list[dict[str, Any]]

    @full_precision
    def fit(self, tensor: TensorLike, mask: _Mask = None) -> Self:
        """Choose the settings, and fit and weigh the methods.

        Parameters
        ----------
        tensor : tensor of shape (I_1, ..., I_N)
        mask : tensor of the same shape, optional
            Used instead of the constructor's.

        Returns
        -------
        self
        """
        if self._in_blocks:
            raise ValueError("lazy and out return a fill, so use fit_transform.")
        self._adopt(fit_state(*self._read(tensor, mask)))
        if (mode := usual_new_mode(self._state)) is not None:
            ensemble_for(self._state, mode)  # so that the first transform is quick too
        return self

    @overload
    def fit_transform(  # type: ignore[overload-overlap]
        self, tensor: Labelled, mask: _Mask = None
    ) -> Labelled: ...
    @overload
    def fit_transform(self, tensor: TensorLike, mask: _Mask = None) -> Array: ...
    @full_precision
    def fit_transform(
        self, tensor: TensorLike, mask: _Mask = None
    ) -> Array | HasLabels:
        """Fit as :meth:`fit` does, and return the tensor with its gaps filled."""
        return self._impute(tensor, mask, None, keeps=True)

    @overload
    def transform(  # type: ignore[overload-overlap]
        self, tensor: Labelled, mask: _Mask = None, *, mode: Mode | None = None
    ) -> Labelled: ...
    @overload
    def transform(
        self, tensor: TensorLike, mask: _Mask = None, *, mode: Mode | None = None
    ) -> Array: ...
    @full_precision
    def transform(
        self, tensor: TensorLike, mask: _Mask = None, *, mode: Mode | None = None
    ) -> Array | HasLabels:
        """Fill the fitted tensor, or new slices of one mode, with no new search.

        Parameters
        ----------
        tensor : tensor of order N
            The fitted tensor; or new slices, such as later rows of a table. The other
            modes must be those that were fitted, and are matched by label.
        mask : tensor of the same shape, optional
            True where observed. The constructor's applies only to the fitted tensor.
        mode : int or str, optional
            The mode that is new. Needed only if neither labels nor lengths tell.

        Returns
        -------
        tensor like the given one, with its gaps filled

        Examples
        --------
        >>> import numpy as np
        >>> rows = np.outer(np.random.default_rng(0).normal(size=200), [1, 2, 3])
        >>> imputer = MDTDImputer(random_state=0).fit(rows)
        >>> imputer.transform([[1, np.nan, 3]]).round(1)
        array([[1., 2., 3.]])
        """
        return self._results(self._match(tensor, mask, mode))[0]

    @full_precision
    def forecast(
        self, steps: int, *, history: TensorLike | None = None, mode: Mode | None = None
    ) -> Array:
        """Continue the filled tensor past its end.

        The last value, the last season, mean seasons and an autoregression each
        forecast from several points near the end of the data, and are weighed by
        their errors at each distance ahead. For bounds, use :meth:`interval`.

        Parameters
        ----------
        steps : int
            How many slices to add.
        history : tensor of order N, optional
            Newer readings, as for :meth:`transform`, to continue from with no refit.
            If their dates follow the fitted ones, those count as their past.
        mode : int or str, optional
            The mode of time. Needed only if neither dates nor the data single it out.

        Returns
        -------
        tensor like the fitted one, with ``steps`` slices along ``mode``
            Dates and numbers that label the mode are continued.

        Examples
        --------
        >>> import pandas as pd
        >>> days = pd.date_range("2024-01-01", periods=54)
        >>> sales = pd.Series(10.0 + 20 * (days.day_of_week > 4), days)
        >>> MDTDImputer(random_state=0).fit(sales).forecast(3).round()
        2024-02-24    30.0
        2024-02-25    30.0
        2024-02-26    10.0
        Freq: D, dtype: float64
        """
        return self._forecast(steps, mode, history, None, None)[0]

    @full_precision
    def values_at(self, coords: TensorLike) -> Array:
        """The filled tensor at chosen cells.

        Parameters
        ----------
        coords : integer array_like of shape (N, n)

        Returns
        -------
        tensor of shape (n,)
        """
        return self._results(self._match(), None, coords)[0]

    @full_precision
    def interval(
        self,
        level: float = 0.9,
        coords: TensorLike | None = None,
        *,
        tensor: TensorLike | None = None,
        mask: TensorLike | None = None,
        mode: Mode | None = None,
        steps: int | None = None,
    ) -> tuple[Array, Array]:
        """Bounds that hold a missing value with probability ``level``.

        They are calibrated on the held-out cells, so they hold as far as those
        resemble the gaps. At an observed cell, both bounds are its value.

        Parameters
        ----------
        level : float, default 0.9
            Between 0 and 1.
        coords : integer array_like of shape (N, n), optional
            Return only these cells.
        tensor, mask, mode : optional
            New slices, as for :meth:`transform`. By default, the fitted tensor.
        steps : int, optional
            Bound the :meth:`forecast` of this many steps instead, with any ``tensor``
            as its history.

        Returns
        -------
        lower, upper : tensors like the filled one, or of shape (n,) with ``coords``
        """
        if not 0 < check_non_negative(level, "level") < 1:
            raise ValueError(f"level must lie between 0 and 1, got {level}.")
        if steps is None:
            lower, upper = self._results(self._match(tensor, mask, mode), level, coords)
        elif coords is None:
            lower, upper = self._forecast(steps, mode, tensor, mask, level)
        else:
            raise ValueError("steps asks for a whole forecast, so drop coords.")
        return lower, upper

    @property
    def _in_blocks(self) -> bool:
        return check_choice(self.lazy, "lazy", (True, False)) or self.out is not None

    def _read(self, tensor: Any, mask: Any) -> tuple[InputTensor, Any, Options]:
        """Check the tensor, the limits on its fill and the other options."""
        check_not_a_target(tensor, mask, "Imputer")
        mask = self.mask if mask is None else mask
        given = InputTensor.read(tensor, self.dictionaries, mask)
        limits = read_limits(self.bounds, self.where, given.inputs, given.template)
        return given, limits, Options.check(self.get_params(), given)

    @full_precision
    def _impute(self, tensor: Any, mask: Any, coords: Any, keeps: bool) -> Any:
        """Fill, with no fit if none is needed and nobody ``keeps`` the imputer."""
        if self._in_blocks:
            if coords is not None:
                raise ValueError("lazy and out give the whole tensor, so drop coords.")
            if self.symmetric is not None:
                raise ValueError(
                    "symmetric needs the tensor in memory, so drop lazy and out."
                )
            mask = self.mask if mask is None else mask
            filled, sampled = fill_in_blocks(self, tensor, mask)
            self._adopt(sampled._state)
            del self._state  # it describes only the sample
            return filled
        given, limits, options = self._read(tensor, mask)
        if coords is None:
            warn_of_absent_rows(given.inputs)
            cells = given.cells.gap_cells()
        elif not (cells := given.check_coords(coords)).size:
            return to_backend(np.empty(0), given.context)
        if keeps or cells.size:
            self._adopt(fit_state(given, limits, options))
            return self._results(self._match(), None, coords)[0]
        return given.with_values(cells, np.empty(0))

    def _adopt(self, state: ImputerState) -> None:
        """Take what was learned, and show it in the public attributes."""
        self._state, ensemble = state, state.ensemble
        self.settings_ = copy.deepcopy(state.settings())
        self.validation_ = copy.deepcopy(list(state.validation))
        self.error_, self.errors_ = ensemble.error, dict(ensemble.errors)
        self.models_ = state.models()
        self.model_settings_ = [copy.deepcopy(m.settings) for m in state.members]
        parameters = self.get_params() | {"out": None}
        self._at_fit = {n: (own, private_copy(own)) for n, own in parameters.items()}

    def _parameters(self) -> dict[str, Any]:
        """The constructor's arguments, without any edits in place since the fit."""
        now, at_fit = self.get_params(), self._at_fit.items()
        return now | {name: held for name, (own, held) in at_fit if own is now[name]}

    def _fitted(self, attribute: str) -> Any:
        if attribute not in vars(self) and "settings_" in vars(self):
            raise AttributeError(
                "With lazy or out, an imputer sees only a sample, and cannot be used "
                "again. Fit one to a part of the data that fits in memory."
            )
        return super()._fitted(attribute)

    def _match(self, tensor: Any = None, mask: Any = None, mode: Any = None) -> Match:
        state, usual_mask = self._fitted("_state"), self._parameters()["mask"]
        return match_tensor(state, tensor, mask, usual_mask, mode)

    def _results(self, match: Match, level: Any = None, coords: Any = None) -> Any:
        """A list of the fill, or of both bounds, of the fitted tensor or new slices."""
        state, rows = self._state, match.aligned
        tied = read_symmetric(self._parameters()["symmetric"], rows.inputs)
        if match.new_mode is not None:
            if done := complete_slices(state, rows, match.new_mode):
                return match.results(done._replace(symmetric=tied), level, coords)
            warn(
                "These rows do not extend just one level of the fitted index, so they "
                "are filled by a search of their own. For a better fill, fit an "
                "imputer to them and the earlier rows together."
            )
            atoms = state.tensor.inputs.dictionaries
            rows = replace(rows, inputs=replace(rows.inputs, dictionaries=atoms))
            own = {"dictionaries": {1: atoms[1]}, "random_state": 0, "verbose": False}
            options = Options.check(self._parameters() | own, rows)
            state = fit_state(rows, state.limits.for_new_slices(0), options)
        return match.results(state.completion()._replace(symmetric=tied), level, coords)

    def _forecast(
        self, steps: int, mode: Any, newer: Any, mask: Any, level: Any
    ) -> Any:
        """A list of the forecast, or of both its bounds."""
        mode = time_mode(state := self._fitted("_state"), mode)
        if newer is not None:
            newer = self._match(newer, mask, state.layout.mode_in_tensor(mode))
        return forecast(state, steps, mode, newer, level)


class ImputeOptions(TypedDict, total=False):
    """The keyword options of :func:`impute`, for its overloads."""

    mask: TensorLike | None
    rank: int | Auto
    l1_reg: PerMode
    smoothness: PerMode
    weight_reg: float | Auto
    refit: bool | Auto
    stabilizer: Literal["auto", "none", "sqrt"] | None
    balance: bool | Auto
    loss: LossName | Auto
    non_negative: NonNegative
    symmetric: Iterable[Mode] | None
    local: bool | Auto
    bounds: Bounds
    where: TensorLike | None
    max_gap: MaxGap
    lazy: bool
    out: Shaped | None
    n_init: int
    n_iter_max: int | None
    tol: float
    random_state: Seed
    verbose: bool | int


@overload
def impute(  # type: ignore[overload-overlap]
    tensor: Labelled,
    dictionaries: Dictionaries = None,
    *,
    coords: None = None,
    **options: Unpack[ImputeOptions],
) -> Labelled: ...
@overload
def impute(
    tensor: TensorLike,
    dictionaries: Dictionaries = None,
    *,
    coords: TensorLike | None = None,
    **options: Unpack[ImputeOptions],
) -> Array: ...
def impute(
    tensor: TensorLike,
    dictionaries: Dictionaries = None,
    *,
    mask: TensorLike | None = None,
    rank: int | Auto = "auto",
    l1_reg: PerMode = "auto",
    smoothness: PerMode = "auto",
    weight_reg: float | Auto = "auto",
    refit: bool | Auto = "auto",
    stabilizer: Literal["auto", "none", "sqrt"] | None = "auto",
    balance: bool | Auto = "auto",
    loss: LossName | Auto = "auto",
    non_negative: NonNegative = False,
    symmetric: Iterable[Mode] | None = None,
    local: bool | Auto = "auto",
    bounds: Bounds = None,
    where: TensorLike | None = None,
    max_gap: MaxGap = None,
    lazy: bool = False,
    out: Shaped | None = None,
    n_init: int = 12,
    n_iter_max: int | None = None,
    tol: float = 5e-5,
    random_state: Seed = None,
    verbose: bool | int = False,
    coords: TensorLike | None = None,
) -> Array | HasLabels:
    """Fill the gaps of a table or a tensor, with nothing to choose.

    Some observed cells are hidden in the pattern of the real gaps. CP models, which
    capture what many series share, and local methods, which use a gap's neighbours,
    are tuned and weighed on those cells, and then run on all the observed ones.

    Parameters
    ----------
    tensor : tensor of shape (I_1, ..., I_N)
        Anything that :func:`dictionary_parafac` takes, a vector, or a long table. A
        stored or Dask array is read into memory, unless ``lazy`` or ``out`` is given.
    dictionaries, mask
        As in :func:`dictionary_parafac`. A mode that ``dictionaries`` does not
        mention gets cosines if its coordinates or its values show an order. Give a
        graph, or :func:`~tensorly_mdtd.dictionaries.spatial` atoms, for sensors whose
        places you know.
    rank, l1_reg, smoothness, weight_reg, refit, loss : default "auto"
        Of the CP models, as in :func:`dictionary_parafac`. A value pins the setting;
        ``"auto"`` chooses it by validation, per mode where it has one value per mode.
    non_negative : bool or list of modes, default False
        Of the CP models' factors. To keep the fill non-negative, see ``bounds``.
    symmetric : tuple of int or str, optional
        Modes that can be exchanged, as in a network's contacts. A gap gets the value
        of its mirror image if that is observed, and else both get the same fill.
    stabilizer : {"auto", "none", "sqrt"}, default "auto"
        Whether CP models the values themselves, or their square roots. ``"auto"``
        tries both on non-negative data in one unit, unless a penalty is pinned. It
        also lets a variable be filled as logarithms, or as angles on a circle.
        With ``"sqrt"``, pinned penalties are in the units of the square roots.
    balance : bool or "auto", default "auto"
        Bring the slices of one plain mode to the same size for CP. ``"auto"`` does so
        for variables with units of their own, and otherwise tries both where the
        slices are uneven, unless a penalty is pinned.
    local : bool or "auto", default "auto"
        False gives the average of CP models alone. Otherwise the local methods get
        the weight that they earn on the held-out cells.
    bounds : (lower, upper) or dict, optional
        Limits on the fills and their intervals. Each is None, a number, an array that
        broadcasts to the tensor, or a dict or Series by column; or give
        ``{column: (lower, upper)}``. Without a lower limit, data with no negative
        value gets no negative fill, unless other series plainly call for one.
    where : Boolean tensor that broadcasts to the tensor, optional
        The cells that exist at all, such as the sea in a map. Other cells are not
        learned from, and if they are missing they come back as NaN.
    max_gap : int, str or timedelta, optional
        Runs of more missing steps than this, or that last longer than a duration such
        as ``"6h"``, stay NaN throughout. Needs a dense tensor in memory.
    lazy : bool, default False
        Tune on a sample, and return a Dask array that fills each block when it is
        computed. For data beyond memory; needs the ``dask`` extra.
    out : writable array of the tensor's shape, optional
        The same, but write the blocks to this array, such as a Zarr one, and return it.
    n_init : int, default 12
        The most CP models to average. More are added only while that helps.
    n_iter_max : int, optional
        The most sweeps for each of the many CP fits. By default 3 to 45, as each
        continues from an earlier one.
    tol : float, default 5e-5
        End a fit when a sweep gains about this share of the squared error.
    random_state : int, RandomState or Generator, optional
        Seeds the validation cells and the starts.
    verbose : bool, default False
        Show a progress bar.
    coords : integer array_like of shape (N, n), optional
        Return only these cells. Needed for a large sparse tensor of which only
        the stored cells are observed.

    Returns
    -------
    tensor of shape (I_1, ..., I_N), or of shape (n,) with ``coords``
        A copy with the gaps filled and observed cells unchanged. Sparse input
        stays sparse, and a frame, a series or a DataArray keeps its type and labels.

    Warns
    -----
    UserWarning
        If cells look like codes for missing readings, such as -9999, or if places
        that are never observed get filled.

    See Also
    --------
    MDTDImputer : The same, with the settings, intervals, new data and forecasts.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> hours = pd.date_range("2024-01-01", periods=96, freq="h")
    >>> wave = np.cos(np.arange(96) * np.pi / 12)
    >>> frame = pd.DataFrame({"warmth": 10 + 5 * wave, "damp": 70 - 20 * wave}, hours)
    >>> frame.iloc[30:43, 0] = np.nan
    >>> impute(frame, random_state=0).iloc[36].round().to_dict()
    {'warmth': 5.0, 'damp': 90.0}
    """
    given = locals()
    imputer = MDTDImputer(**{name: given[name] for name in MDTDImputer().get_params()})
    return imputer._impute(tensor, None, coords, keeps=False)
