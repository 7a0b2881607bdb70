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


def largest_fixed_point(image: Linear, size: int) -> np.ndarray:
    """Of a rising, concave map of chances, by Newton's method from 1."""
    chances = np.ones(size)
    for _ in range(100):
        step = _newton_step(image, chances)
        chances = (chances + step).clip(0, 1)
        if np.abs(step).max() < 1e-11:
            break
    return chances


def _newton_step(image: Linear, chances: np.ndarray) -> np.ndarray:
    here = image(chances)

    def slope(direction: np.ndarray) -> np.ndarray:
        scale = 1e-7 / max(np.abs(direction).max(), 1e-300)
        return (image(chances + scale * direction) - here) / scale

    residual = here - chances
    return solved(slope, residual, 1e-4, strictly=False) if np.abs(residual).max() > 1e-15 else residual


def _unconverged(size: int) -> StochepiError:
    return StochepiError(
        f"the linear algebra for {size:,} infected cells did not converge; "
        "check that every case can leave the infected, or use fewer groups"
    )
