"""A model taken apart into a header and arrays, and put together again."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .. import constraints
from .._backend.arrays import (
    float_context,
    float_dtype,
    full_precision,
    to_backend,
    to_numpy,
)
from .._backend.resources import SettingError, check_memory
from .._base.utils import is_instance
from .._decomposition.scaler import Scaler
from .._model.cp_tensor import DictionaryCPTensor, FitReport, ModelLike, fitted_model
from .archive import Arrays, atomic_write, read_archive, report_damage, write_archive
from .codecs import (
    decode,
    encode,
    matches,
    pack_dictionary,
    pack_model_labels,
    unpack_dictionary,
    unpack_model_labels,
)

if TYPE_CHECKING:
    from .._imputation.imputer import MDTDImputer

_CONSTRAINTS = {name: getattr(constraints, name) for name in constraints.__all__}
_NOT_SAVED = (
    "model was not saved, as the file would not load ({}). Its weights, factors, "
    "dictionaries and labels must fit together, which an edit in place can undo: pass "
    "copy=True to TensorLy's functions."
)


@full_precision
def save(
    path: str | os.PathLike[str], model: "ModelLike | MDTDImputer | Scaler"
) -> None:
    """Write a model, an imputer or a scaler to one ``.npz`` file, without pickle.

    The file holds the weights, the non-zero codes, the labels, the fit's report
    and the dictionaries. Analytic dictionaries take only their recipe; graph bases
    and your own atoms are stored as arrays, sparse if they were. The new file is read
    back before it takes the name, so if saving fails or is interrupted, a file that
    was already at ``path`` is left whole.

    Parameters
    ----------
    path : str or path-like
        The file to write. The name is used as given: no suffix is added.
    model : DictionaryCPTensor, or a fitted MDTD, MDTDImputer or Scaler
        Of an ``MDTD``, only ``decomposition_`` is saved. An imputer is saved whole,
        and that includes the tensor that it was fitted to.

    Raises
    ------
    ValueError
        If the model was edited in place so that its parts no longer fit together.

    Examples
    --------
    >>> import os, tempfile
    >>> import numpy as np
    >>> from tensorly_mdtd import DictionaryCPTensor
    >>> from tensorly_mdtd.dictionaries import dct
    >>> codes = [np.eye(100, 2), np.eye(2)]
    >>> model = DictionaryCPTensor(np.ones(2), codes, [dct(1000, 100), None])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(f"{folder}/model.npz", model)
    ...     os.path.getsize(f"{folder}/model.npz") < 2000
    True
    """
    path = _check_path(path)
    model = getattr(model, "imputer_", model)  # of the scikit-learn adapter
    if is_instance(model, "tensorly_mdtd._imputation.imputer", "MDTDImputer"):
        from .imputers import pack_imputer  # a model alone needs none of the imputer

        header, arrays = pack_imputer(cast("MDTDImputer", model))
    elif isinstance(model, Scaler):
        header, arrays = _pack_scaler(model)
    else:
        header, arrays = _pack_model(fitted_model(model))
    with atomic_write(path) as draft:
        write_archive(draft, header, arrays)
        try:
            load(draft)
        except SettingError:
            raise
        except ValueError as error:
            raise ValueError(_NOT_SAVED.format(error.__cause__ or error)) from error


@full_precision
def load(path: str | os.PathLike[str]) -> "DictionaryCPTensor | MDTDImputer | Scaler":
    """Read what :func:`save` wrote, for the active backend.

    Parameters
    ----------
    path : str or path-like
        The file's full name: no suffix is added.

    Returns
    -------
    DictionaryCPTensor, MDTDImputer or Scaler
        In the precision in which it was saved, if the backend has it. Weights and
        codes are then exactly those saved, and factors the same up to round-off.

    Raises
    ------
    ValueError
        If the file is truncated, altered, of another kind or from a newer
        release, or if a recipe no longer gives the atoms that it gave.
    MemoryError
        Before reading a model that is too large for this machine.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from tensorly_mdtd import DictionaryCPTensor
    >>> model = DictionaryCPTensor(np.ones(2), [np.eye(2), np.eye(3, 2)], [None, None])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(f"{folder}/model.npz", model)
    ...     load(f"{folder}/model.npz")
    DictionaryCPTensor(shape=(2, 3), rank=2, nnz=4, dictionaries=[None, None])
    """
    header, arrays = read_archive(path := _check_path(path))
    with report_damage(path):
        if "scaler" in header:
            return _unpack_scaler(header, arrays)
        if "imputer" not in header:
            return _unpack_model(header, arrays, path)
        from .imputers import unpack_imputer

        return unpack_imputer(header, arrays)


def _check_path(path: Any) -> Path:
    """Return the file's name as a ``Path``, with any ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"path, the first argument, must name a file; got a {type(path).__name__}."
        )
    return Path(path).expanduser()


def _pack_scaler(scaler: Scaler) -> tuple[dict[str, Any], Arrays]:
    """Return the header and the arrays of a scaler."""
    arrays = {"offset": scaler._fitted("offset_"), "scale": scaler.scale_}
    labels = pack_model_labels(scaler.labels_, arrays)
    given = scaler.center, scaler.scale
    modes = (
        tuple(m) if np.iterable(m) and not isinstance(m, str) else m for m in given
    )
    lengths = [
        0 if c is None else len(c) for c in getattr(scaler.labels_, "coords", ())
    ]
    return {
        "scaler": encode(tuple(modes)),
        "labels": labels,
        "lengths": lengths,
    }, arrays


def _unpack_scaler(header: dict[str, Any], arrays: Arrays) -> Scaler:
    """Undo ``_pack_scaler``."""
    scaler = Scaler(*decode(header["scaler"]))
    scaler.offset_, scaler.scale_ = arrays["offset"], arrays["scale"]
    scaler.labels_ = unpack_model_labels(header["labels"], header["lengths"], arrays)
    return scaler


def _pack_model(model: DictionaryCPTensor) -> tuple[dict[str, Any], Arrays]:
    """Return the header and the arrays of a model."""
    weights, codes = to_numpy(model.weights), list(map(to_numpy, model.codes))
    if any(code.shape[1:] != weights.shape for code in codes):
        raise ValueError(_NOT_SAVED.format("the weights and the codes differ in rank"))
    dtype = float_dtype(np.result_type(weights, *codes))
    arrays, modes = {"weights": weights.astype(dtype)}, []
    for mode, (atoms, code) in enumerate(zip(model.dictionaries, codes, strict=True)):
        arrays[f"support_{mode}"] = np.packbits(code != 0)
        arrays[f"values_{mode}"] = code[code != 0].astype(dtype)
        # A dictionary that modes share is stored with the first of them.
        entry: Any = None if atoms is None else model.dictionaries.index(atoms)
        if atoms is not None and entry == mode:
            entry = pack_dictionary(atoms, mode, arrays)
        shape = model.factors[mode].shape[0], len(code)
        modes.append({"shape": shape, "dictionary": entry})
    if report := model.report and dict(vars(model.report)):
        # A file holds no code, so a user's own loss and constraints stay behind.
        report["constraints"] = [
            [
                mode,
                type(c).__name__,
                {k: v for k, v in vars(c).items() if k != "labels"},
            ]
            for mode, c in report["constraints"]
            if _CONSTRAINTS.get(type(c).__name__) is type(c)
        ]
        report["loss"] = report["loss"] if isinstance(report["loss"], str) else "custom"
    labels = pack_model_labels(model.labels, arrays)
    return {"modes": modes, "report": report, "labels": labels}, arrays


def _unpack_model(
    header: dict[str, Any], arrays: Arrays, path: Path
) -> DictionaryCPTensor:
    """Undo ``_pack_model``, on the active backend."""
    weights, shapes = arrays["weights"], [entry["shape"] for entry in header["modes"]]
    # Recipes and sparse codes let a small file describe a large model. It takes the
    # factors and codes, the model's copy of them, and a transform's two buffers.
    n_bytes = 4 * 8.0 * len(weights) * sum(map(sum, shapes))
    check_memory(n_bytes, f"The model in {path}", "Load it on a larger machine.")
    context, codes = float_context(weights.dtype), []
    dictionaries: list[Any] = []
    for mode, (length, n_atoms) in enumerate(shapes):
        atoms = entry = header["modes"][mode]["dictionary"]
        if isinstance(entry, dict):
            atoms = unpack_dictionary(entry, mode, arrays, length)
            if atoms.shape != (length, n_atoms):
                raise ValueError(f"the dictionary of mode {mode} has another shape")
            if not matches(atoms, entry):
                raise SettingError(
                    f"The recipe for the dictionary of mode {mode} in {path} no longer "
                    "gives the atoms that were saved. Load the file with the releases "
                    "of tensorly-mdtd, SciPy and PyWavelets that wrote it."
                )
        dictionaries.append(dictionaries[entry] if isinstance(entry, int) else atoms)
        code = np.zeros((n_atoms, len(weights)), weights.dtype)
        support = np.flatnonzero(np.unpackbits(arrays[f"support_{mode}"]))
        code.flat[support] = arrays[f"values_{mode}"].reshape(support.shape)
        codes.append(to_backend(code, context))
    report = header["report"] and {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in header["report"].items()
    }
    if report:
        entries = report.get("constraints", ())
        report["constraints"] = tuple(
            (m, _CONSTRAINTS[kind](**x)) for m, kind, x in entries
        )
    return DictionaryCPTensor(
        to_backend(weights, context),
        codes,
        dictionaries,
        report=FitReport(**report) if report else None,
        labels=unpack_model_labels(header["labels"], [n for n, _ in shapes], arrays),
    )
