"""Networks and tracing in a line each, for people to read."""

from stochepi.language.declarations import Tracing
from stochepi.language.grammar.notation import as_text
from stochepi.language.grammar.syntax import Number
from stochepi.language.people.population import Cliques, Degrees, EdgeList, GivenCliques, Network
from stochepi.language.values import number_text

_MOST_SIZES = 8


def network_text(network: Network) -> str:
    match network.structure:
        case Cliques((size,)):
            return f"cliques of {size:,}"
        case Cliques(sizes) if len(sizes) > _MOST_SIZES:
            return f"cliques of {sizes[0]:,} to {sizes[-1]:,}"
        case Cliques(sizes, shares):
            pairs = (f"{size:,} ({100 * share:.3g}%)" for size, share in zip(sizes, shares, strict=True))
            return f"cliques of {', '.join(pairs)}"
        case GivenCliques(column, members):
            return f"{_counted(members.max() + 1, 'clique')} by the column {column!r}"
        case Degrees(degree):
            return f"random, of degree {as_text(degree.root)}"
    return _edges_text(network.structure)


def tracing_text(rule: Tracing) -> str:
    words = [f"on {' or '.join(rule.on)}", f"reach {' and '.join(rule.reach)}"]
    words += [f"with chance {as_text(rule.chance.root)}"] * (rule.chance.root != Number(1))
    words += [f"after {as_text(rule.delay.root)}"] * (rule.delay.root != Number(0))
    return f"{', '.join(words)}: {'; '.join(move.source.text for move in rule.moves)}"


def _edges_text(edges: EdgeList) -> str:
    kind = "directed " * edges.is_directed + "weighted " * (edges.weights is not None)
    if edges.starts is None or edges.ends is None:
        return _counted(len(edges.sources), f"{kind}edge")
    span = f"from {edges.starts.min():.6g} to {edges.ends.max():.6g}"
    repeating = f", repeated every {number_text(edges.period)}" if edges.period else ""
    return f"{_counted(len(edges.sources), f'{kind}contact')} {span}{repeating}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * int(count != 1)}"
