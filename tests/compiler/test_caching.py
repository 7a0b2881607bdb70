"""The cache of compiled code, tried on two tiny functions in processes of their own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import stochepi

TINY = """
import numpy as np
from stochepi.compiler.array_loops import compiled
from stochepi.compiler.routines import routine
from stochepi.kernels.machine import Machine

@routine
def doubled(m: Machine, x: int) -> int:
    return 2 * x

@compiled
def first(values):
    return values[0]

print(doubled(Machine(), 21), first(np.array([7])), first(np.array([0.5])))
"""
RIGHT = "42 7 0.5\n"


def run(folder, script="import tiny", **variables):
    path = os.pathsep.join([str(folder), str(Path(stochepi.__file__).parents[1])])
    variables |= {"PYTHONPATH": path, "NUMBA_CACHE_DIR": str(folder / "cache")}
    return subprocess.run(
        [sys.executable, "-c", script], env=os.environ | variables, capture_output=True, text=True, cwd=folder
    )


def cached(folder):
    return {path: path.read_bytes() for path in sorted(folder.glob("cache/*/*"))}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "tiny.py").write_text(TINY)
    return tmp_path


def test_damaged_code_is_compiled_again_and_then_reused(folder):
    assert run(folder).stdout == RIGHT
    routine, one, other = (files := cached(folder))  # by name: doubled, and the two of first
    routine.write_bytes(b"")
    one.write_bytes(files[other])  # whole, but for another signature
    other.write_bytes(files[other][:-200] + bytes(200))
    mended = run(folder)
    assert mended.stdout == RIGHT and "compiling" in mended.stderr
    files, reused = cached(folder), run(folder)
    assert (reused.stdout, reused.stderr) == (RIGHT, "") and cached(folder) == files


def test_two_kinds_of_processor_share_no_file(folder):
    assert run(folder).stdout == RIGHT
    own = cached(folder)
    for path in own:  # as if both had found the cache empty
        path.unlink()
    assert run(folder, NUMBA_CPU_NAME="generic").stdout == RIGHT
    assert len(cached(folder)) == len(own) and not own.keys() & cached(folder).keys()


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_costs_only_the_cache(folder):
    script = """if True:
        import resource
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
        import numpy as np, tiny
        from stochepi.results.summaries.sketch_loops import transpose_to_keys
        transpose_to_keys(np.zeros((1, 1, 1)), np.ones((1, 1), np.int64))
    """
    done = run(folder, script, PYTHONDONTWRITEBYTECODE="1")
    assert (done.returncode, done.stdout) == (0, RIGHT)
    assert done.stderr.count("NUMBA_CACHE_DIR") == 1 and not cached(folder)


def test_kernels_need_neither_numba_nor_its_compiler(folder):
    script = """if True:
        import sys, stochepi as se
        print(se.simulate("school", engine="binomial", dt=1, until=3).replicates, "numba.core" in sys.modules)
    """
    assert run(folder, script, NUMBA_DISABLE_JIT="1").stdout == "1 False\n"


@pytest.mark.parametrize("start_up", ["", "print('hello')", "import os; os._exit(1)"])
def test_other_processes_share_the_compiling_unless_they_misbehave(folder, start_up):
    (folder / "sitecustomize.py").write_text(
        f"import sys\nif sys.flags.safe_path:\n    {start_up or 'pass'}\n"
    )
    kernels = (
        f"@routine\ndef add_{k}(m: Machine) -> int:\n    return {k} + {f'add_{k - 1}(m)' if k else 0}\n"
        for k in range(30)
    )
    (folder / "many.py").write_text(
        "\n".join(
            [
                TINY.split("@routine")[0].replace("from stochepi.compiler.array_loops import compiled", ""),
                *kernels,
            ]
        )
    )
    script = """if True:
        import many
        from stochepi.compiler import backend, building
        own, compile_, building.available_cores = [], backend.object_code, lambda: 2
        backend.object_code = lambda *given, **named: own.append(1) or compile_(*given, **named)
        print(many.add_29(many.Machine()), len(own) < 30)
    """
    assert run(folder, script).stdout == f"435 {not start_up}\n"
