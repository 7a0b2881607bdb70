"""What things are called in a model of individuals, so that none is taken for its well-mixed counterpart."""

from stochepi.language.declarations import Transition
from stochepi.language.grammar.syntax import Contacts
from stochepi.language.model import Model, declarations_of
from stochepi.language.people.population import Cliques, GivenCliques
from stochepi.program.people.contacts import nodes_behind

R_STAR = "R*"
R_STAR_MEANING = "households or other cliques infected by the outbreak in one"


def counted_moves(model: Model) -> dict[str, Transition]:
    """The transitions, and each tracing, which is counted like one and has the groups of its first move."""
    parts = declarations_of(model)
    return parts.transitions | {name: rule.moves[0] for name, rule in parts.tracing.items()}


def r0_name(model: Model) -> str:
    """Of what `r0` gives: R* if the infection spreads in cliques."""
    parts = declarations_of(model)
    networks = parts.population.networks
    cliques = {name for name in networks if isinstance(networks[name].structure, Cliques | GivenCliques)}
    formulas = [formula for t in parts.transitions.values() for formula in t.formulas] if cliques else []
    read = {node.network for node in nodes_behind(formulas, parts) if isinstance(node, Contacts)}
    return R_STAR if cliques & read else "R0"


def left_out(model: Model) -> str:
    """What only `agents` follows, as in `the network 'home', and the tracing 'ring'`; or an empty text."""
    kinds = {"variation in": model.traits, "network": model.networks, "tracing": model.tracing}
    words = [
        f"the {kind}{'s' * (kind == 'network' and len(names) > 1)} {' and '.join(map(repr, names))}"
        for kind, names in kinds.items()
        if names
    ]
    return ", and ".join(words)


def engine_label(model: Model, engine: str) -> str:
    """Says so where an engine runs the well-mixed counterpart."""
    name = "ODE" if engine == "ode" else engine
    return f"well-mixed {name}" if engine != "agents" and left_out(model) else name
