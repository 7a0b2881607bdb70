"""The package's rooms stay small, and an engine's state stays its own."""

import re
from collections import Counter
from pathlib import Path

import pytest

import stochepi
from stochepi.compiler.routines import routine
from stochepi.compiler.translation.values import KernelError
from stochepi.engines.binomial.state import BinomialMachine
from stochepi.engines.gillespie.direct_method import turn_block
from stochepi.kernels.machine import Machine

PACKAGE = Path(stochepi.__file__).parent


def test_no_folder_has_more_than_fifteen_modules():
    sizes = Counter(path.parent for path in PACKAGE.rglob("*.py"))
    assert [folder for folder, size in sizes.items() if size > 15] == []


def test_every_shared_field_serves_the_shared_kernels_or_several_engines():
    def fields_in(folder):
        return {
            name
            for path in folder.rglob("*.py")
            for name in re.findall(r"\bm\.(\w+)", path.read_text("utf-8"))
        }

    engines = [fields_in(state.parent) for state in PACKAGE.glob("engines/*/state.py")]
    shared = fields_in(PACKAGE / "kernels")
    assert [n for n in Machine.fields() if n not in shared and sum(n in own for own in engines) < 2] == []


def reads_a_foreign_field(m: BinomialMachine) -> float:
    return m.rate_tree[0]


def calls_a_foreign_kernel(m: BinomialMachine) -> int:
    return turn_block(m, 1)


@pytest.mark.parametrize("kernel", [reads_a_foreign_field, calls_a_foreign_kernel])
def test_a_kernel_that_reaches_into_another_engine_does_not_compile(kernel):
    with pytest.raises(KernelError, match="BinomialMachine"):
        routine(kernel).load()
