"""Where gradients end, and the gradient of a fixed point by implicit differentiation.

If ``x = step(x, data)``, then ``(I - J) dx = d step`` for the Jacobian ``J`` in ``x``.
Solving that by GMRES needs the memory of one step, however many led to ``x``.
"""

import itertools
import math
import sys
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from .._base.checks import warn
from .arrays import (
    Tensor,
    backend_of,
    context_of,
    convert_like,
    epsilon,
    namespace,
    to_numpy,
)
from .tracing import Tree, detach, is_live, leaves, with_leaves

_GMRES = {"restart": 100, "maxiter": 10}


def without_gradient(value: Tensor, name: str) -> Tensor:
    """An argument that no gradient can reach. If it expects one, that is said."""
    if not is_live(value):
        return value
    if backend_of(value) == "jax":
        raise TypeError(
            f"{name} cannot be traced or differentiated here. Pass a constant, and not "
            "an argument of the function that JAX transforms."
        )
    warn(f"No gradient flows to {name} from here. Detach it to silence this warning.")
    return detach(value)


def at_fixed_point(step: Callable[[Tree], Tree], point: Tree) -> Tree:
    """Give a fixed point the gradient that it has through what ``step`` closes over."""
    arrays = leaves(point)
    xp, shapes = namespace(arrays[0]), [array.shape for array in arrays]
    ends = list(itertools.accumulate(map(math.prod, shapes), initial=0))

    def ravel(tree: Tree) -> Tensor:
        return xp.concat([xp.reshape(array, (-1,)) for array in leaves(tree)])

    def unravel(vector: Tensor) -> Tree:
        pieces = zip(itertools.pairwise(ends), shapes, strict=True)
        return with_leaves(point, [xp.reshape(vector[i:j], s) for (i, j), s in pieces])

    # What no data determines is left as it is by a step, which makes I - J singular.
    ridge = epsilon(context_of(arrays[0])) ** 0.7

    def residual(vector: Tensor) -> Tensor:
        return ravel(step(unravel(vector))) - (1 + ridge) * vector

    root = _jax_root if backend_of(arrays[0]) == "jax" else _pytorch_root
    return unravel(root(residual, detach(ravel(point)), 10 * ridge))


def _jax_root(residual: Callable[[Tensor], Tensor], root: Tensor, tol: float) -> Tensor:
    """Give the root of ``residual`` its derivatives, of any order, under JAX."""
    jax = sys.modules["jax"]

    def krylov(product: Callable[[Tensor], Tensor], side: Tensor) -> Tensor:
        solve = jax.scipy.sparse.linalg.gmres
        return solve(product, side, tol=tol, solve_method="incremental", **_GMRES)[0]

    def solve(product: Callable[[Tensor], Tensor], side: Tensor) -> Tensor:
        return jax.lax.custom_linear_solve(product, side, krylov, krylov)

    return jax.lax.custom_root(residual, root, lambda _, known: known, solve)


def _pytorch_root(
    residual: Callable[[Tensor], Tensor], root: Tensor, tol: float
) -> Tensor:
    """Give it its first derivative under PyTorch, by a hook on the backward pass."""
    torch, free = sys.modules["torch"], root.clone().requires_grad_()
    # A graph of its own, as a backward pass frees the one that it runs through.
    linearization, size = residual(free), len(root)

    def vjp(vector: np.ndarray) -> np.ndarray:
        found = torch.autograd.grad(
            linearization, free, convert_like(vector, root), True
        )
        return -to_numpy(found[0]).astype(float)

    def solve(side: Tensor | None) -> Tensor | None:
        if side is None:
            return None
        if torch.is_grad_enabled():
            raise RuntimeError("create_graph needs a fit with tol=0.")
        system = LinearOperator((size, size), vjp, dtype=float)
        solution, _ = gmres(system, to_numpy(side).astype(float), rtol=tol, **_GMRES)
        return convert_like(solution, root)

    moved = residual(root)
    change = moved - moved.detach()
    change.register_hook(solve)
    return root + change
