"""Filling gaps in one call."""

from typing import Literal, TypedDict, Unpack, overload

from .._api.types import Array, HasLabels, Labelled, Seed, Shaped, TensorLike
from .._arguments.entries import Dictionaries
from .._arguments.family import LossName, NonNegative
from .._arguments.options import Auto, PerMode
from .bounds import Bounds, MaxGap
from .imputer import MDTDImputer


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
    return imputer._filled_at_once(tensor, None, coords, keeps=False)
