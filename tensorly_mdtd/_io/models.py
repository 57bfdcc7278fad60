"""A model taken apart into a header and arrays, and put together again."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._backend.arrays import (
    float_context,
    float_dtype,
    full_precision,
    to_backend,
    to_numpy,
)
from .._backend.resources import SettingError, check_memory
from .._base.utils import is_instance
from .._model.cp_tensor import DictionaryCPTensor, FitReport, ModelLike, fitted_model
from ..dictionaries import Dictionary
from .archive import Arrays, read_archive, reading, replacing, write_archive
from .codecs import (
    matches,
    pack_dictionary,
    pack_model_labels,
    unpack_dictionary,
    unpack_model_labels,
)

if TYPE_CHECKING:
    from .._imputation.imputer import MDTDImputer


@full_precision
def save(path: str | os.PathLike[str], model: "ModelLike | MDTDImputer") -> None:
    """Write a model or an imputer to one ``.npz`` file, without pickle.

    The file holds the weights, the non-zero codes, the labels, the fit's report
    and the dictionaries. Analytic dictionaries take only their recipe; graph bases
    and your own atoms are stored as arrays, sparse if they were. The new file is read
    back before it takes the name, so if saving fails or is interrupted, a file that
    was already at ``path`` is left whole.

    Parameters
    ----------
    path : str or path-like
        The file to write. The name is used as given: no suffix is added.
    model : DictionaryCPTensor, fitted MDTD or fitted MDTDImputer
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
    path = _checked_path(path)
    model = getattr(model, "imputer_", model)  # of the scikit-learn adapter
    if is_instance(model, "tensorly_mdtd._imputation.imputer", "MDTDImputer"):
        from .imputers import pack_imputer  # a model alone needs none of the imputer

        packed = pack_imputer(cast("MDTDImputer", model))
        with replacing(path) as draft:
            write_archive(draft, *packed)
            load(draft)
        return
    model = fitted_model(cast(ModelLike, model))
    codes = [to_numpy(code) for code in model.codes]
    weights = to_numpy(model.weights)
    dtype = float_dtype(np.result_type(weights, *codes))
    arrays = {"weights": weights.astype(dtype)}
    modes = []
    for mode, code in enumerate(codes):
        arrays[f"support_{mode}"] = np.packbits(code != 0)
        arrays[f"values_{mode}"] = code[code != 0].astype(dtype)
        shape = model.factors[mode].shape[0], len(code)
        entry = _dictionary_entry(model.dictionaries, mode, arrays)
        modes.append({"shape": shape, "dictionary": entry})
    header = {
        "modes": modes,
        "report": None if model.report is None else _report_entry(model.report),
        "labels": pack_model_labels(model.labels, arrays),
    }
    with replacing(path) as draft:
        write_archive(draft, header, arrays)
        _check_loads(draft, [code.shape for code in codes])


def _check_loads(draft: Path, shapes: list[tuple[int, ...]]) -> None:
    """Read a new file back, since TensorLy lets a model be edited out of shape."""
    try:
        if [tuple(code.shape) for code in fitted_model(load(draft)).codes] != shapes:
            raise ValueError("the weights and the codes differ in rank")
    except SettingError:
        raise
    except ValueError as error:
        reason = error.__cause__ or error
        raise ValueError(
            f"model was not saved, as the file would not load ({reason}). Its weights, "
            "factors, dictionaries and labels must fit together, which an edit in "
            "place can undo: pass copy=True to TensorLy's functions."
        ) from error


@full_precision
def load(path: str | os.PathLike[str]) -> "DictionaryCPTensor | MDTDImputer":
    """Read a model or an imputer that :func:`save` wrote, for the active backend.

    Parameters
    ----------
    path : str or path-like
        The file's full name: no suffix is added.

    Returns
    -------
    DictionaryCPTensor or MDTDImputer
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
    path = _checked_path(path)
    header, arrays = read_archive(path)
    if "imputer" in header:
        from .imputers import unpack_imputer

        with reading(path):
            return unpack_imputer(header, arrays)
    with reading(path):
        modes, weights = header["modes"], arrays["weights"]
        _check_size(modes, len(weights), path)
        dictionaries, changed = _read_dictionaries(modes, arrays)
    if changed:
        raise ValueError(
            f"The recipe for the dictionary of mode {changed[0]} in {path} no longer "
            "gives the atoms that were saved. Load the file with the releases of "
            "tensorly-mdtd, SciPy and PyWavelets that wrote it."
        )
    with reading(path):
        context = float_context(weights.dtype)
        codes = [
            _read_code(arrays, mode, entry["shape"][1], len(weights))
            for mode, entry in enumerate(modes)
        ]
        lengths = [entry["shape"][0] for entry in modes]
        return DictionaryCPTensor(
            to_backend(weights.copy(), context),
            [to_backend(code, context) for code in codes],
            dictionaries,
            report=_read_report(header["report"]),
            labels=unpack_model_labels(header["labels"], lengths, arrays),
        )


def _checked_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"path, the first argument, must name a file; got a {type(path).__name__}."
        )
    return Path(path).expanduser()


def _dictionary_entry(
    dictionaries: list[Dictionary | None], mode: int, arrays: Arrays
) -> Any:
    """A mode's dictionary for the header, or the earlier mode that shares it."""
    atoms = dictionaries[mode]
    if atoms is None:
        return None
    first = dictionaries.index(atoms)
    return first if first < mode else pack_dictionary(atoms, mode, arrays)


def _check_size(modes: list[dict[str, Any]], rank: int, path: Path) -> None:
    """Recipes and sparse codes let a small file describe a large model."""
    # The factors and codes, the model's copy of them, and a transform's two buffers.
    n_bytes = 4 * 8.0 * rank * sum(sum(entry["shape"]) for entry in modes)
    check_memory(n_bytes, f"The model in {path}", "Load it on a larger machine.")


def _read_dictionaries(
    modes: list[dict[str, Any]], arrays: Arrays
) -> tuple[list[Dictionary | None], list[int]]:
    """Return the dictionaries, and the modes where they are not those saved."""
    dictionaries: list[Dictionary | None] = []
    changed = []
    for mode, description in enumerate(modes):
        entry, shape = description["dictionary"], tuple(description["shape"])
        if not isinstance(entry, dict):
            dictionaries.append(None if entry is None else dictionaries[entry])
            continue
        atoms = unpack_dictionary(entry, mode, arrays, shape[0])
        dictionaries.append(atoms)
        if atoms.shape != shape or not matches(atoms, entry):
            changed.append(mode)
    return dictionaries, changed


def _read_code(arrays: Arrays, mode: int, n_atoms: int, rank: int) -> np.ndarray:
    bits, values = np.unpackbits(arrays[f"support_{mode}"]), arrays[f"values_{mode}"]
    support = bits[: n_atoms * rank].reshape(n_atoms, rank).astype(bool)
    code = np.zeros(support.shape, values.dtype)
    code[support] = values.reshape(np.count_nonzero(support))
    return code


def _report_entry(report: FitReport) -> dict[str, Any]:
    """A file holds no code, so a user's loss and constraints stay behind."""
    entry = vars(report) | {
        "loss": report.loss if isinstance(report.loss, str) else "custom"
    }
    del entry["constraints"]
    return entry


def _read_report(entry: dict[str, Any] | None) -> FitReport | None:
    if entry is None:
        return None
    fields: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in entry.items()
    }
    return FitReport(**fields)
