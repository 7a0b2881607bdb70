"""The processor that code is made for. Numba's variables can name another, to try a lesser one."""

import os

from llvmlite import binding


def _host_features() -> str:
    try:
        return binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every system
        return ""


CPU = os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_name()
FEATURES = os.environ.get("NUMBA_CPU_FEATURES", "" if CPU == "generic" else _host_features())

LANES = 8  # one register with AVX-512, and two or four without. Twice as many were no quicker.
# Lanes then take two registers, and there are none for masks. It must decide no result.
ONLY_AVX2 = "+avx2" in FEATURES and "+avx512f" not in FEATURES
