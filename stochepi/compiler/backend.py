"""LLVM's intermediate form to object files.

llvmlite lets one thread in at a time, so other cores run this file as a script, which needs nothing else of
the package: modules come in and objects go out, each after its length.
"""

import sys
from functools import cache
from typing import IO, Any

from llvmlite import binding

_MARK = b"\0llvm"


def target_machine(cpu: str, features: str) -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(cpu=cpu, features=features, opt=2, jit=True)


def linker(cpu: str, features: str) -> Any:
    """Takes object files, and frees their code when it goes."""
    empty = binding.parse_assembly("")  # in the global context, which no collection can take from under it
    return binding.create_mcjit_compiler(empty, target_machine(cpu, features))


@cache
def _compiler(cpu: str, features: str) -> Any:
    return target_machine(cpu, features)


def object_code(text: str, cpu: str, features: str, *, is_optimised: bool) -> bytes:
    """Emitted code is straight enough to need next to no optimising."""
    machine = _compiler(cpu, features)
    with binding.create_context() as context, binding.parse_assembly(text, context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        options = binding.create_pipeline_tuning_options(speed_level=1)
        options.loop_unrolling = options.loop_interleaving = options.slp_vectorization = False
        options.loop_vectorization = False
        builder = binding.create_pass_builder(machine, options)
        passes = builder.getModulePassManager() if is_optimised else binding.create_new_module_pass_manager()
        if not is_optimised:
            passes.add_simplify_cfg_pass()
        passes.run(module, builder)
        return machine.emit_object(module)


def send(stream: IO[bytes], contents: bytes) -> None:
    stream.write(_MARK + len(contents).to_bytes(8) + contents)
    stream.flush()


def receive(stream: IO[bytes]) -> bytes:
    """Empty once the other side has gone, or if something else has written there."""
    if stream.read(len(_MARK)) != _MARK:
        return b""
    length = int.from_bytes(stream.read(8))
    contents = stream.read(length)
    return contents if len(contents) == length else b""


if __name__ == "__main__":
    while request := receive(sys.stdin.buffer):
        send(sys.stdout.buffer, object_code(request.decode(), sys.argv[1], sys.argv[2], is_optimised=True))
