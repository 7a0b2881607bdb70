"""One function of LLVM's intermediate form, built in static single assignment (Cytron and others 1991).

Nothing is worked out twice where the first result is sure to be at hand, and nothing is loaded that was just
stored. So even with no optimiser, a model's numbers pass from one instruction to the next in registers.
"""

from typing import Any, NamedTuple

from stochepi.compiler.target import LANES
from stochepi.compiler.translation.memory import Cell, Key, Memory, shared
from stochepi.compiler.translation.values import (
    FLOAT,
    SCALARS,
    STRETCH,
    TRUTH,
    VECTORS,
    Kind,
    Value,
    kind_of,
    literal,
)


class Block:
    __slots__ = ("bit", "dominators", "label", "lines")

    def __init__(self, number: int, dominators: int) -> None:
        self.label, self.bit, self.lines = f"b{number}", 1 << number, list[str]()
        self.dominators = dominators | self.bit  # the blocks that every way here has passed


class Path(NamedTuple):
    """A way through the function that has yet to go somewhere."""

    block: Block
    memory: Memory
    variables: dict[str, Any]


class Function:
    def __init__(self, declarations: dict[str, str]) -> None:
        self.declarations = declarations
        self.blocks: list[Block] = []
        self.size = self._block_count = 0
        self.block = self.new_block(0)
        self.memory = Memory()
        self.deferring_since = 0  # the line from which stores are put off, if they are
        self._results: dict[str, tuple[Value, int]] = {}

    @property
    def defers_stores(self) -> bool:
        return self.deferring_since > 0

    def is_fixed(self, register: str) -> bool:
        """Whether it was set before stores were put off. Registers are numbered by their lines."""
        return not register.startswith(("%v", "%m")) or int(register[2:]) < self.deferring_since

    def new_block(self, dominators: int) -> Block:
        self._block_count += 1
        self.blocks.append(Block(self._block_count, dominators))
        return self.blocks[-1]

    def do(self, text: str) -> None:
        self.size += 1
        self.block.lines.append(text)

    def fresh(self, text: str, kind: Kind) -> Value:
        value = Value(f"%v{self.size + 1}", kind)
        self.do(f"{value.name} = {text}")
        return value

    def pure(self, text: str, kind: Kind) -> Value:
        value, bit = self._results.get(text, (None, 0))
        if value is None or not self.block.dominators & bit:
            value = self.fresh(text, kind)
            self._results[text] = value, self.block.bit
        return value

    def call(self, name: str, result: Kind | None, arguments: list[Any], *, is_pure: bool) -> Any:
        returns, kinds = result.text if result else "void", (a.kind.text for a in arguments)
        traits = "nounwind willreturn memory(none)" if is_pure else "nounwind"
        self.declarations[name] = f'declare {returns} @"{name}"({", ".join(kinds)}) {traits}'
        text = f'call {returns} @"{name}"({", ".join(map(str, arguments))})'
        if result is None:
            return self.do(text)
        return self.pure(text, result) if is_pure else self.fresh(text, result)

    def converted(self, value: Any, kind: Kind) -> Value:
        """To a kind that holds it."""
        if type(value) is not Value:
            return literal(value, kind)
        own = value.kind
        if own is kind:
            return value
        if own.rank != kind.rank:
            widened = (VECTORS if own.is_wide else SCALARS)[kind.rank]
            how = "zext" if kind.rank != FLOAT.rank else "uitofp" if own.rank == TRUTH.rank else "sitofp"
            value = self.pure(f"{how} {value} to {widened.text}", widened)
        if kind.is_wide and not own.is_wide:
            one = self.pure(f"insertelement {kind.text} poison, {value}, i32 0", kind)
            value = self.pure(
                f"shufflevector {one}, {kind.text} poison, <{LANES} x i32> zeroinitializer", kind
            )
        return value

    def path(self, variables: dict[str, Any]) -> Path:
        return Path(self.block, self.memory, variables)

    def resume(self, path: Path) -> dict[str, Any]:
        self.block, self.memory = path.block, path.memory
        return path.variables

    def branches(self, count: int, variables: dict[str, Any]) -> list[Path]:
        dominators = self.block.dominators
        return [Path(self.new_block(dominators), self.memory.copy(), dict(variables)) for _ in range(count)]

    def forget(self) -> None:
        """Before whatever may read or write any memory."""
        self.memory.save()
        self.memory = Memory(is_forgotten=True)

    def fork(self, test: Value, variables: dict[str, Any]) -> list[Path]:
        """The ways on if the test holds, and if not."""
        paths = self.branches(2, variables)
        self.do(f"br {test}, label %{paths[0].block.label}, label %{paths[1].block.label}")
        return paths

    def join(self, paths: list[Path]) -> dict[str, Any]:
        """Go on where the paths meet, with the variables that all of them have."""
        if len(paths) == 1:
            return self.resume(paths[0])
        dominators = -1
        for path in paths:
            dominators &= path.block.dominators
        block, variables = self.new_block(dominators), {}
        for name in paths[0].variables:
            options = [path.variables.get(name) for path in paths]
            if _is_same(options):
                variables[name] = options[0]
            elif shape := shape_of(options):
                variables[name] = self.placeholder(shape)
                self.merge(block, variables[name], paths, options)
        memory = Memory(is_forgotten=all(path.memory.is_forgotten for path in paths))
        wanted = shared([path.memory for path in paths], is_merged=self.defers_stores)
        for (key, cell), options in zip(wanted.items(), self.held(paths, wanted), strict=True):
            if not _is_same(options):
                cell = cell._replace(value=self.placeholder(cell.value.kind))
                self.merge(block, cell.value, paths, options)
            memory.put(key, cell)
        self.go_to(block, paths)
        self.block, self.memory = block, memory
        return variables

    def held(self, paths: list[Path], wanted: dict[Key, Cell]) -> list[list[Any]]:
        """Each cell's value on each path, which saves whatever else it has put off."""
        found = []
        for path in paths:
            self.resume(path)
            found.append(path.memory.values_for(wanted))
        return list(map(list, zip(*found, strict=True)))

    def go_to(self, block: Block, paths: list[Path]) -> None:
        for path in paths:
            path.block.lines.append(f"br label %{block.label}")

    def placeholder(self, shape: Any) -> Any:
        """Registers for `merge` to define."""
        if type(shape) is tuple:
            return tuple(map(self.placeholder, shape))
        self.size += 1
        return Value(f"%m{self.size}", shape)

    def merge(self, block: Block, result: Any, paths: list[Path], options: list[Any]) -> None:
        if type(result) is tuple:
            for part, own in zip(result, zip(*options, strict=True), strict=True):
                self.merge(block, part, paths, list(own))
            return
        sources = []
        for path, option in zip(paths, options, strict=True):
            self.block = path.block
            sources.append(f"[{self.converted(option, result.kind).name}, %{path.block.label}]")
        block.lines.insert(0, f"{result.name} = phi {result.kind.text} {', '.join(sources)}")

    def body(self) -> str:
        return "".join(f"{block.label}:\n" + "\n".join(block.lines) + "\n" for block in self.blocks)


def _is_same(options: list[Any]) -> bool:
    first = options[0]
    return all(
        other is first or (type(other) is type(first) and type(first) in (int, bool) and other == first)
        for other in options
    )


def shape_of(options: list[Any]) -> Any:
    """The kind, or tuple of kinds, that holds every option; None if there is none."""
    if all(type(option) is tuple for option in options):
        if len(set(map(len, options))) > 1:
            return None
        shapes = tuple(shape_of(list(own)) for own in zip(*options, strict=True))
        return shapes if all(shapes) else None
    if not all(type(option) in (Value, bool, int, float) for option in options):
        return None
    kinds = set(map(kind_of, options))
    if STRETCH in kinds:
        return STRETCH if len(kinds) == 1 else None
    return (VECTORS if any(kind.is_wide for kind in kinds) else SCALARS)[max(kind.rank for kind in kinds)]
