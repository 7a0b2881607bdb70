"""How many contacts must be reached, and how soon, for tracing and ring vaccination to contain a case."""

import stochepi as se
from experiments.common import SEED, panels

COVERAGES, DELAYS = [0, 0.2, 0.4, 0.6, 0.7, 0.8, 0.9, 1], [0.25, 1, 2, 4, 8]
OUTCOMES = {"minor_outbreak": "P(under 100 infections)", "infections": "Mean infections among 2,000"}


def run(replicates=500, coverages=COVERAGES, delays=DELAYS):
    found = se.sweep(
        "contact-tracing",
        {"coverage": coverages, "delay": delays},
        outcomes=list(OUTCOMES),
        threshold=100,
        parameters={"N": 2000},
        until=1000,
        record=[],
        replicates=replicates,
        seed=SEED,
    )
    table = found.table.set_index(["outcome", "delay", "coverage"]).sort_index()
    print(f"The chance of containment:\n{table['mean']['minor_outbreak'].unstack().round(2)}")

    figure, axes = panels("Tracing and ring vaccination, from one case", 1, 2)
    for ax, (outcome, label) in zip(axes, OUTCOMES.items(), strict=True):
        for delay in delays:
            rows = table.loc[outcome, delay]
            ax.plot(rows["mean"], "o-", markersize=3, label=f"{delay:g}")
            ax.fill_between(rows.index, rows["low"], rows["high"], alpha=0.2, linewidth=0)
        ax.set(xlabel="Share of contacts reached", ylabel=label, ylim=(0, None))
    axes[0].legend(title="Mean delay, days", fontsize=8, title_fontsize=8)
    return figure, {"outcomes": table}
