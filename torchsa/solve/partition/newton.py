"""Damped Newton steps on the dual, whose Hessian is a sparse Laplacian."""

from collections.abc import Callable

import numpy as np


def damping_for(errors: np.ndarray) -> np.ndarray:
    """Levenberg and Marquardt's, as a share: the linear model holds only near the right share."""
    return 0.003 + 0.3 * np.minimum(errors**2, 1)


def damped_solve(
    product: Callable[[np.ndarray], np.ndarray],
    diagonal: np.ndarray,
    damping: np.ndarray,
    gradient: np.ndarray,
) -> np.ndarray:
    """Roughly (H + diag(damping))⁻¹ · gradient, by conjugate gradient on products with H."""
    from scipy.sparse.linalg import LinearOperator, cg  # Slow to import.

    roots = (diagonal + damping) ** -0.5
    ridge = damping * roots**2
    system = LinearOperator(
        (len(roots),) * 2, lambda v: roots * product(roots * v) + ridge * v, dtype=float
    )
    return roots * cg(system, roots * gradient, rtol=0.02, maxiter=60)[0]
