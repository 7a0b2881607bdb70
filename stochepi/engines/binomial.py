"""The chain-binomial engine."""

from stochepi.engines.assembly import aligned, fill
from stochepi.engines.driver import block_width, drive
from stochepi.engines.job import Job, Paths, Threads
from stochepi.kernels import chain
from stochepi.kernels.machine import Machine
from stochepi.program.program import Program
from stochepi.program.structure import exits

_FEW_ENTRANTS = 8.0  # drawing each one's time costs less than following them as a cohort


def run(program: Program, job: Job, threads: Threads) -> Paths:
    tables = exits(program)

    def equip(m: Machine) -> None:
        fill(m, **tables, largest_heap_entry=_FEW_ENTRANTS, timed_totals=0)
        fill(m, source_count=len(m.source_rows), joint_count=len(m.joint_channels))
        fill(m, sourceless_count=len(m.sourceless_channels), chances=aligned(len(m.exit_channels) * m.width))
        fill(
            m,
            scarcest=aligned(m.rated_count * m.width * bool(m.joint_count)),
            saved=aligned(m.cells * m.width),
        )

    width = block_width(program, job, threads, widest=512, cache_bytes=700_000)
    kernel = chain.run_block if width > 1 else chain.run_column
    return drive(kernel, program, job, threads, width, equip, at_once=width)
