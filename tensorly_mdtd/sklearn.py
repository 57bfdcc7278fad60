"""scikit-learn estimators, whose rows are samples and whose ``fit`` takes ``(X, y)``.

This module needs the ``sklearn`` extra, and has to be imported by name.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from ._backend.arrays import on_backend
from ._base.types import Mode, Seed, TensorLike
from ._base.utils import require
from ._decomposition.config import (
    Auto,
    Constraints,
    LossLike,
    LossName,
    NonNegative,
    PerMode,
)
from ._decomposition.inputs import Dictionaries
from ._decomposition.parafac import MDTD
from ._imputation.bounds import Bounds
from ._imputation.imputer import MDTDImputer
from ._labels.containers import is_labelled, wrap_like
from ._labels.unwrapping import read_with_nan
from .losses import BY_NAME

if not TYPE_CHECKING:
    require("sklearn", "sklearn")

from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    OneToOneFeatureMixin,
    TransformerMixin,
)
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data

__all__ = ["Decomposer", "Imputer"]


class _Adapter(TransformerMixin, BaseEstimator):
    """The tags and checks of input that both estimators have."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _validate(self, X: Any, reset: bool) -> Any:
        """Apply scikit-learn's checks, but keep the labels that they would drop."""
        if not reset:
            check_is_fitted(self)
        takes_sparse = self.__sklearn_tags__().input_tags.sparse
        values = validate_data(
            self,
            X.astype(float).filled(np.nan) if np.ma.is_masked(X) else X,
            reset=reset,
            dtype=[np.float64, np.float32],
            ensure_all_finite="allow-nan",
            allow_nd=True,
            accept_sparse=takes_sparse and ["csr", "csc", "coo"],
        )
        is_bare = not is_labelled(X) or isinstance(X, list | tuple) or issparse(values)
        return values if is_bare else wrap_like(X, values)


class Imputer(OneToOneFeatureMixin, _Adapter):
    """Fills gaps as :class:`~tensorly_mdtd.MDTDImputer` does, as a pipeline's step.

    Rows are treated as a series if their dates or their values show an order. A fill
    then draws on the rows before and after it in the same call.

    Parameters
    ----------
    dictionaries, rank, loss, local, bounds, n_init, random_state
        As in :func:`~tensorly_mdtd.impute`. A dictionary for the rows has to be given
        by name, as folds differ in length.

    Attributes
    ----------
    imputer_ : MDTDImputer
        The fitted imputer, with its settings and intervals.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn.pipeline import make_pipeline
    >>> y = np.random.default_rng(0).normal(size=200)
    >>> X = np.outer(y, [1, 2, 3])
    >>> model = make_pipeline(Imputer(random_state=0), Ridge()).fit(X, y)
    >>> model.predict([[2, np.nan, 6]]).round(1)
    array([2.])
    """

    def __init__(
        self,
        dictionaries: Dictionaries = None,
        *,
        rank: int | Auto = "auto",
        loss: LossName | Auto = "auto",
        local: bool | Auto = "auto",
        bounds: Bounds = None,
        n_init: int = 12,
        random_state: Seed = None,
    ) -> None:
        self.dictionaries = dictionaries
        self.rank = rank
        self.loss = loss
        self.local = local
        self.bounds = bounds
        self.n_init = n_init
        self.random_state = random_state

    def fit(self, X: TensorLike, y: ArrayLike | None = None) -> Self:
        """Learn from ``X``, of shape (n_samples, ...). ``y`` is ignored."""
        with on_backend("numpy"):
            imputer = MDTDImputer(**self.get_params(deep=False))
            self.imputer_ = imputer.fit(self._validate(X, reset=True))
        return self

    def transform(self, X: TensorLike) -> np.ndarray:
        """Return ``X`` with its gaps filled."""
        given = self._validate(X, reset=False)
        with on_backend("numpy"):
            filled = read_with_nan(self.imputer_.transform(given, mode=0), "X")
        return np.require(filled, requirements="W")  # a frame's values are read-only


class Decomposer(ClassNamePrefixFeaturesOutMixin, _Adapter):
    """Turns each sample into its scores, as :class:`~tensorly_mdtd.MDTD` does.

    Parameters
    ----------
    rank : int, default 2
        The number of components, and so of features that come out.
    dictionaries, loss, non_negative, l1_reg, smoothness, weight_reg, refit
        As in :func:`~tensorly_mdtd.dictionary_parafac`. Mode 0 is that of the samples.
    constraints, symmetric, n_init, n_iter_max, tol, random_state
        As there too.
    cell_weights : array_like, optional
        As there, but the same for every sample, since folds differ in length.

    Attributes
    ----------
    decomposition_ : DictionaryCPTensor
        The fitted model.
    n_iter_ : int
        The number of sweeps.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.einsum("i,j,k->ijk", [1.0, 2, 2], np.ones(4), np.arange(5))
    >>> Decomposer(rank=1, random_state=0).fit_transform(X).round(2).T
    array([[0.33, 0.67, 0.67]])
    """

    def __init__(
        self,
        rank: int = 2,
        dictionaries: Dictionaries = None,
        *,
        loss: LossLike = "squared",
        non_negative: NonNegative = False,
        constraints: Constraints = None,
        symmetric: Iterable[Mode] | None = None,
        cell_weights: TensorLike | None = None,
        l1_reg: PerMode = "auto",
        smoothness: PerMode = None,
        weight_reg: float | None = None,
        refit: bool | None = None,
        n_init: int = 1,
        n_iter_max: int = 1000,
        tol: float | None = 1e-8,
        random_state: Seed = None,
    ) -> None:
        self.rank = rank
        self.dictionaries = dictionaries
        self.loss = loss
        self.non_negative = non_negative
        self.constraints = constraints
        self.symmetric = symmetric
        self.cell_weights = cell_weights
        self.l1_reg = l1_reg
        self.smoothness = smoothness
        self.weight_reg = weight_reg
        self.refit = refit
        self.n_init = n_init
        self.n_iter_max = n_iter_max
        self.tol = tol
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        loss = BY_NAME.get(str(self.loss), self.loss)  # fit refuses an unknown one
        tags.input_tags.positive_only = getattr(loss, "lower_bound", None) == 0
        return tags

    def fit(self, X: TensorLike, y: ArrayLike | None = None) -> Self:
        """Fit to ``X``, of shape (n_samples, ...). ``y`` is ignored."""
        given = self._validate(X, reset=True)
        if self.__sklearn_tags__().input_tags.positive_only:
            counts = given.data if issparse(given) else read_with_nan(given, "X")
            check_non_negative(np.nan_to_num(counts), "Decomposer")
        with on_backend("numpy"):
            self._mdtd = MDTD(**self.get_params(deep=False)).fit(given)
        self.decomposition_ = self._mdtd.decomposition_
        self.n_iter_ = self.decomposition_.n_iter
        self._n_features_out = self.decomposition_.rank
        return self

    def transform(self, X: TensorLike) -> np.ndarray:
        """Return the scores of ``X``, of shape (n_samples, rank)."""
        given = self._validate(X, reset=False)
        with on_backend("numpy"):
            return np.asarray(self._mdtd.transform(given))

    def inverse_transform(self, X: TensorLike) -> np.ndarray:
        """Rebuild samples from their scores ``X``, of shape (n_samples, rank)."""
        check_is_fitted(self)
        with on_backend("numpy"):
            slices = self._mdtd.inverse_transform(np.asarray(X))
        return np.require(read_with_nan(slices, "X"), requirements="W")
