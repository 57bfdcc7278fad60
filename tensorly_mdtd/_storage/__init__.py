"""Saved models.

Format, version 3
-----------------
A model is one compressed ``.npz`` archive, which ``numpy.load`` reads without
pickle. Its members are:

``header``
    Strict UTF-8 JSON, as an array of bytes. See below.
``weights``
    Shape (rank,). Its dtype, float32 or float64, is the model's.
``support_<mode>``, ``values_<mode>``
    A code of shape (n_atoms, rank) in row-major order: ``numpy.packbits`` of which
    entries are non-zero, and those entries. Factors are not stored.
``atoms_<mode>``, ``properties_<mode>``
    For a dictionary with no recipe, its atoms (see below), and its frequencies,
    periods, positions and roughness as four rows.
``points_<mode>``
    The places of a spatial dictionary's rows.
``coords_<mode>``, ``rows_<mode>``
    A mode's coordinates and a dictionary's labels, where they have a NumPy dtype.
``checksum``
    SHA-256 of each other member's name, dtype, shape and bytes, in order of name.
    It reveals damage; it is not a signature.

The header has these keys:

``format``, ``version``
    ``"tensorly-mdtd"`` and 3. Every later version keeps these two.
``modes``
    Per mode, the ``shape`` (length, n_atoms) and the ``dictionary``: null on a
    plain mode, the number of an earlier mode that has the same one, or an object
    with ``kind``, ``labels``, and either ``recipe`` and ``fingerprint`` or
    ``operator``. The fingerprint is four random projections of the matrix, against
    which rebuilt atoms are checked. With ``loose_labels``, the labels may be only
    row numbers.
``report``
    The fields of the ``FitReport``, or null.
``labels``
    ``dims``, per mode ``coords``, the library that was their ``source``, and the
    names of the ``levels`` of each mode that has several; or null.

An ``operator`` has a ``type``, and arrays whose names start with ``atoms_<mode>``:

``matrix``
    One array of that name.
``sparse``
    A ``shape``, and the CSR arrays ``_data``, ``_indices`` and ``_indptr``.
``identity``, ``cosines``, ``sinusoids``
    Only a ``shape``.
``joined``, ``product``
    ``parts``, side by side or multiplied. Part ``i`` adds ``_<i>`` to the name.

A vector of labels is null, the name of a member, or a list. In a list, text,
numbers, booleans and null stand for themselves, and anything else is
``[type, part, ...]``, such as ``["tuple", 1, "a"]`` or
``["timestamp", "2013-01-01T00:00:00-05:00", "America/New_York"]``.

Anywhere in the header, a number that is not finite is ``{"$float": "inf"}``, or the
same with ``"-inf"`` or ``"nan"``. A bare ``Infinity`` or ``NaN`` is read too.

An imputer's header has ``imputer`` and ``parameters`` in place of those three keys.
Each is a tree, whose leaves are written as labels are and whose other nodes are:

``{"record": name, "fields": {...}}``
    One of the classes in ``imputers.RECORDS``, by its fields.
``{"array": member}``, ``{"list": [...]}``, ``{"tuple": [...]}``, ``{"dict": pairs}``
    What they say.
``{"dictionary": {...}, "number": n, "length": rows}``
    As for a mode, with ``n`` in the names of its members.
``{"tensor": {...}}``
    The fitted tensor's ``shape``, ``labels`` and ``values``, with NaN in its gaps.
    A sparse one has ``coords`` too, and ``zeros`` if its other cells are observed.
    From version 3, ``details`` holds its name, attributes and further coordinates.

A report ends at ``huber_threshold`` in version 2, and at ``weight_reg`` in version 1;
the later fields take their defaults. Version 1 also has no imputers and no
``operator``: every dictionary with no recipe is a ``matrix``.
"""

from .models import load, save

__all__ = ["load", "save"]
