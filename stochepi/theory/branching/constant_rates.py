"""The survival of a branching process whose rates are constant (Harris 1963).

A case's line survives if that of any of its offspring does. So the chances u, by type, solve

    u = 1 - G(1 - u),

where G is the generating function of a stay's offspring; `Stays.survival` is the right-hand side. If R0 is at
most 1, u is 0. Otherwise it is the largest solution, which Newton's method reaches from u = 1.
"""

import numpy as np

from stochepi.theory.next_generation.linearisation import Linearisation
from stochepi.theory.next_generation.reproduction import spectral_radii
from stochepi.theory.next_generation.spectra import largest_fixed_point
from stochepi.theory.next_generation.stays import Stays

SIMULATE = "estimate it with stochepi.minor_outbreak(model, threshold=...)"


def steady_survival(stays: Stays) -> np.ndarray:
    """For a case of each type, the chance that its line survives: the largest fixed point, by Newton."""
    if spectral_radii(stays)[0] <= 1 + 1e-12:
        return np.zeros(stays.types)
    return largest_fixed_point(stays.survival, stays.types)


def refuse_imports(linear: Linearisation, states: np.ndarray) -> None:
    if len(found := np.flatnonzero(linear.imports(states).any(axis=0))):
        raise linear.system.refusal(
            "it brings in cases while nobody is infected, so the infection never dies out for good; "
            "set its rate to 0 to follow the initial cases alone",
            channel=linear.channels[found[0]],
        )
