"""The closed lists of the language: reserved words, functions, laws and limits."""

RESERVED = frozenset(
    ["t", "pi", "and", "or", "not", "if", "for", "in", "after", "time", "replicate", "probability"]
)

FUNCTIONS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(["exp", "log", "sqrt", "abs", "floor", "ceil", "round", "sin", "cos"], ("x",)),
    "min": ("a", "b"),
    "max": ("a", "b"),
    "mod": ("a", "b"),
    "if": ("test", "a", "b"),
    "normcdf": ("x", "mean", "sd"),
    "between": ("t", "a", "b"),
    "interp": ("t", "times", "values"),
    "steps": ("t", "times", "values"),
    "hazard": ("p",),
}

RANDOM_LAWS: dict[str, tuple[str, ...]] = {
    "uniform": ("a", "b"),
    "loguniform": ("a", "b"),
    "normal": ("mean", "sd"),
    "lognormal": ("mean", "sd"),
    "gamma": ("mean", "shape"),
    "exponential": ("mean",),
    "weibull": ("mean", "shape"),
    "beta": ("a", "b"),
    "poisson": ("mean",),
    "binomial": ("n", "p"),
    "negbinomial": ("mean", "shape"),
}
COUNT_LAWS = ("poisson", "binomial", "negbinomial")
BOUNDED_LAWS = ("uniform", "loguniform", "beta")

WAITING_LAWS: dict[str, tuple[str, ...]] = {
    "fixed": ("duration",),
    **{law: RANDOM_LAWS[law] for law in ("exponential", "gamma", "lognormal", "weibull", *BOUNDED_LAWS)},
}

OBSERVATION_WORDS: dict[str, tuple[str, ...]] = {
    "exact": ("x",),
    "incidence": ("transition",),
    "rounded": ("law",),
    "likelihood": ("x",),
    "betabinomial": ("n", "p", "shape"),  # elsewhere the parser makes it two draws
}

TREE_REACHES = ("infector", "infectees")  # whom tracing can reach without a network

OPTIONAL_ARGUMENTS = {"incidence": "over"}  # given by name, and bound last

SIGNATURES = FUNCTIONS | RANDOM_LAWS | WAITING_LAWS | OBSERVATION_WORDS

# Other tools give these laws other arguments (rate, scale, meanlog), so a bare number would mislead.
NAMED_ARGUMENTS = frozenset(["gamma", "lognormal", "weibull", "exponential", "negbinomial"])

MAX_EXPRESSION_LENGTH = 100_000
MAX_NESTING = 30
MAX_HEIGHT = 64  # of a syntax tree: whatever walks one may recurse
MAX_DECLARATIONS = 20_000
MAX_SCENARIOS = 1_000
MAX_TIMES = 100_000  # listed in one event, or under [run]
MAX_SERIES_VALUES = 10_000_000
MAX_DIMENSIONS = 8
MAX_CELLS = 10_000_000
MAX_NETWORKS = 16
MAX_TRAITS = 64
MAX_TRACINGS = 64
MAX_CLIQUE_SIZE = 1_000_000
MAX_EDGE_ENDS = 2**31 - 1  # in one network; an edge has two
