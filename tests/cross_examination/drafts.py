"""A model under construction, and what the checks need to know of it."""

import copy
import re
from collections import defaultdict

import numpy as np

TIMES = (0, 2, 4, 8, 16, 24, 32, 48)


class Draft:
    """Features write each compartment as `I[k]`. The index is dropped if the model has no groups."""

    def __init__(self, seed):
        self.random = np.random.default_rng([seed, 0])
        self.sections = defaultdict(dict)
        self.features = []
        self.traits = set()  # such as "waits", "timed", "switching", or "busy" (even with no cases)
        self.size = 0
        self.sizes = {}  # of each group
        self.labels = []
        self.people = []  # compartments whose sum changes only through `inflows`
        self.inflows = {}  # transition: the people whom it adds
        self.strains = [["I"]]  # the compartments that carry each, from the one that new cases enter
        self.infected = ["I"]
        self.factors = []  # of the force of infection
        self.central = {"parameters": {}, "initial": {}}  # numbers to stand for the random values
        self.thresholds = []  # counts at which something switches
        self.caps = {}  # definition: the count that it cannot pass
        self.fastest = 1.0  # rate per person
        self.events_each = 3.0  # that a person may go through in a run

    def choose(self, *options):
        return options[self.random.integers(len(options))]

    def chance(self, probability):
        return self.random.random() < probability

    def number(self, low, high):
        """Log-uniform, to three figures."""
        return float(f"{np.exp(self.random.uniform(np.log(low), np.log(high))):.3g}")

    def day(self):
        return int(self.random.integers(1, 21))

    def count(self, low, high):
        """A share of the population, as at least one person."""
        return max(1, round(self.size * self.number(low, high)))

    def threshold(self, low, high):
        self.thresholds.append(self.count(low, high))
        return self.thresholds[-1]

    def cap(self, name, expression, low, high):
        self.sections["definitions"][name] = expression
        self.traits.add("sliding")  # a count is held at a switch
        self.caps[name] = self.threshold(low, high)
        return self.caps[name]

    def by_group(self, value):
        """`value(label)` for each group, or for the whole."""
        return {label: value(label) for label in self.labels} if self.labels else value(None)

    def compartment(self, name, initial=0):
        self.sections["compartments"][f"{name}[group]"] = initial
        self.people.append(name)

    def parameter(self, name, value):
        self.sections["parameters"][name] = value

    def transition(self, name, text):
        self.sections["transitions"][name] = text

    def event(self, name, **keys):
        self.sections["events"][name] = keys
        self.traits.add("switching" if "when" in keys else "timed")
        if "every" in keys and not keys.get("once"):
            self.traits.add("repeating")

    def schedule(self):
        """When an event fires."""
        first = self.day()
        keys = self.choose(
            {"at": first}, {"at": [first, first + self.day()]}, {"every": self.choose(2, 3, 7)}
        )
        if self.chance(0.25):
            keys = {"when": f"sum(I) > {self.threshold(0.005, 0.1) + 0.5}", "once": True}
        if self.chance(0.25):
            keys["delay"] = self.choose(0.5, 1, 3)
        if self.chance(0.2):
            keys["once"] = True
        return keys

    def table(self):
        """The keys of a model file."""
        table = copy.deepcopy(dict(self.sections))
        table["definitions"]["contact"] = " * ".join(["beta", *self.factors])
        if self.labels:
            return {"infected": self.infected, "groups": {"group": self.labels}, **table}
        return {"infected": self.infected, **rewrite(table, _without_groups)}


def rewrite(value, change):
    """Apply `change` to all text in nested tables, keys included."""
    if isinstance(value, dict):
        return {change(key): rewrite(entry, change) for key, entry in value.items()}
    return change(value) if isinstance(value, str) else value


def _without_groups(text):
    return re.sub(r"sum\((\w+)\)", r"\1", re.sub(r"\[(k|group)\]", "", text))
