from stochepi.compiler.routines import folded, hot, inlined, routine
from stochepi.kernels.machine import row_number

__all__ = ["folded", "hot", "inlined", "routine", "row_number"]
