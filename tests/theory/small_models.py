"""Short ways to write the models of these tests."""

import stochepi as se


def build(compartments, *transitions, infected=("I",), **more):
    named = {f"t{k}": text for k, text in enumerate(transitions)}
    return se.Model(infected=list(infected), compartments=compartments, transitions=named, **more)


def branching(birth, *exits, cases=1, **more):
    return build({"I": cases, "R": 0}, f"I -> 2 I @ ({birth}) * I", *exits, **more)


def travellers(wait="gamma(mean=2, shape=2)", rates=(2.0, 0.3)):
    """Two towns, between which cases carry their clocks."""
    return build(
        {"I[town]": [1, 0], "R": 0},
        "I[k] -> 2 I[k] @ b[k] * I[k]",
        "I[k] -> I[l] @ m[k, l] * I[k]",
        "I[k] -> R @ 0.1 * I[k]",
        f"I[k] -> R after {wait}",
        groups={"town": ["a", "b"]},
        parameters={"b[town]": list(rates), "m[town, town]": [[0, 0.8], [0.3, 0]]},
    )


def staged_travellers():
    """The same, with the gamma wait written as two stages."""
    per_stage = [
        text.replace("X", stage)
        for stage in "IJ"
        for text in (
            "X[k] -> X[k] + I[k] @ b[k] * X[k]",
            "X[k] -> X[l] @ m[k, l] * X[k]",
            "X[k] -> R @ 0.1 * X[k]",
        )
    ]
    return build(
        {"I[town]": [1, 0], "J[town]": 0, "R": 0},
        *per_stage,
        "I[k] -> J[k] @ I[k]",
        "J[k] -> R @ J[k]",
        infected="IJ",
        groups={"town": ["a", "b"]},
        parameters={"b[town]": [2.0, 0.3], "m[town, town]": [[0, 0.8], [0.3, 0]]},
    )
