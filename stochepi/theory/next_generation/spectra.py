"""Linear algebra on matrices too large to write out, known only by their product with a vector.

Eigenvalues are found by Arnoldi iteration (ARPACK), and equations solved by GMRES (Saad and Schultz 1986).
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, gmres

from stochepi.errors import StochepiError

LARGEST_DENSE = 400
Linear = Callable[[np.ndarray], np.ndarray]


def leading_eigenvalue(product: Linear, size: int) -> float:
    """Of a matrix with nothing negative off its diagonal."""
    ones = np.ones(size)
    if size <= LARGEST_DENSE:
        return float(np.linalg.eigvals(product(np.eye(size))).real.max())
    if np.ptp(sums := product(ones)) <= 1e-12 * np.abs(sums).max():
        return float(sums.mean())
    operator = LinearOperator((size, size), product, dtype=float)
    try:
        values = eigs(
            operator, 1, which="LR", v0=ones, ncv=40, tol=1e-9, maxiter=1000, return_eigenvectors=False
        )
    except ArpackError:
        raise _unconverged(size) from None
    return float(values[0].real)


def solved(product: Linear, target: np.ndarray, tolerance: float, *, strictly: bool = True) -> np.ndarray:
    """The x with x - product(x) = target."""
    operator = LinearOperator((len(target), len(target)), lambda x: x - product(x), dtype=float)
    solution, failed = gmres(operator, target, rtol=tolerance, restart=60, maxiter=100 if strictly else 3)
    if failed and strictly:
        raise _unconverged(len(target))
    return solution


def _unconverged(size: int) -> StochepiError:
    return StochepiError(
        f"the linear algebra for {size:,} infected cells did not converge; "
        "check that every case can leave the infected, or use fewer groups"
    )
