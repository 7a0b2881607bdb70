"""What the experiments share: the ODE beside the stochastic runs, and saving."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import stochepi as se

OUTPUT = Path(__file__).parent / "output"
SEED = 1


def panels(title, rows, columns):
    size = (4.6 * columns, 3.3 * rows + 0.4)
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    figure.suptitle(title)
    return figure, axes.ravel()


def variants(ax, model, changes, outcomes, *, curve="I", replicates, engine="auto", **options):
    """Draw a curve for each variant, and tabulate its outcomes. Differences are from the first variant."""
    options |= {"baseline": next(iter(changes)), "outcomes": outcomes, "record": [curve]}
    ode = se.scenarios(model, changes, engine="ode", **options)
    runs = se.scenarios(model, changes, engine=engine, replicates=replicates, seed=SEED, **options)
    for name in changes:
        (line,) = ax.plot("time", "mean", data=runs.curves[runs.curves["scenario"] == name], label=name)
        ax.plot("time", "mean", "--", data=ode.curves[ode.curves["scenario"] == name], color=line.get_color())
        ax.lines[-1].set_label(None)
    ax.set(xlabel="Day", ylabel=f"{curve}: mean of runs, and ODE (dashed)")
    ax.legend(fontsize=8)
    return _joined(ode, runs, ["outcome", "scenario"])


def swept(ax, model, name, values, outcomes, *, replicates, engine="auto", **options):
    """Tabulate outcomes against one parameter or initial count, and draw the first."""
    options |= {"outcomes": outcomes, "record": []}
    ode = se.sweep(model, {name: values}, engine="ode", **options)
    runs = se.sweep(model, {name: values}, engine=engine, replicates=replicates, seed=SEED, **options)
    table = _joined(ode, runs, ["outcome", name])
    first = table.loc[outcomes[0]]
    ax.plot(first["ode"], "k.--", label="ODE")
    dots(ax, first.index, first["mean"], first["low"], first["high"], label="mean of runs, 95% interval")
    ax.set(xlabel=name, ylabel=outcomes[0])
    ax.legend(fontsize=8)
    return table


def dots(ax, x, value, low, high, **style):
    ax.errorbar(x, value, yerr=[value - low, high - value], fmt="o", markersize=4, **style)


def _joined(ode, runs, keys):
    table = runs.table.set_index(keys)
    table.insert(0, "ode", ode.table.set_index(keys)["mean"])
    return table


def save(name, figure, tables: dict[str, pd.DataFrame], output):
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / f"{name}.png", dpi=100)
    plt.close(figure)
    for title, table in tables.items():
        table.to_csv(output / f"{name}-{title}.csv")


def from_command_line(run, name, about, files):
    """Run an experiment on the data files that the command line names."""
    parser = argparse.ArgumentParser(description=about, formatter_class=argparse.RawDescriptionHelpFormatter)
    for file in files:
        parser.add_argument(file, type=Path)
    parser.add_argument("--output", type=Path, default=OUTPUT)
    args = parser.parse_args()
    try:
        save(name, *run(*(getattr(args, file) for file in files)), args.output)
    except se.StochepiError as error:
        parser.error(str(error))
    print(f"{name}: written to {args.output}")
