"""The chain-binomial engine."""

from stochepi.engines.assembly import aligned, fill, prototype
from stochepi.engines.driver import block_width, drive
from stochepi.engines.job import Job, Paths, Threads
from stochepi.kernels import chain
from stochepi.kernels.lanes import LANES
from stochepi.kernels.machine import Machine
from stochepi.program.program import Program
from stochepi.program.structure import exits

_BRIEF_WORK = 2e7  # rows times steps: some tens of milliseconds, as in one interval of a particle filter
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
    is_plain = not (len(program.waits.clock_rows) or len(program.layout.events) or prototype(program).timed)
    work = max(job.count, LANES) * ((job.until - job.begin) / (job.dt or 1) + 1) * len(program.levels)
    is_brief = is_plain and work < _BRIEF_WORK
    return drive(kernel, program, job, threads, width, equip, at_once=width, is_brief=is_brief)
