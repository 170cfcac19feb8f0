"""Lasting and passing shortfalls in health coverage, by the four-component model.

The file has the columns location_id, year, phys, uhc and se.
"""

import argparse

import matplotlib.pyplot as plt
import pandas as pd

from sfmastats import PanelSFMA


def fit(data):
    """Fit the four-component model, with the frontier between 0 and 1."""
    return PanelSFMA.from_formula(
        "uhc ~ bs_shape(phys, df=7, incr, concave)",
        data,
        entity="location_id",
        time="year",
        se="se",
        effects="random",
        persistent=True,
        frontier_bounds=(0, 1),
        outcome_scale="level",
    ).fit(cov_type="HC0")


def plot(results, data):
    """Draw each location's two lasting parts against its mean transient shortfall."""
    parts = {p: results.inefficiency(part=p) for p in ("persistent", "transient")}
    table = pd.DataFrame(parts).groupby(data["location_id"]).mean()
    table["effect"] = results.entity_effects()
    figure, axes = plt.subplots(
        1, 2, figsize=(9.5, 4), sharex=True, layout="constrained"
    )
    labels = {"persistent": "Persistent shortfall", "effect": "Effect of the location"}
    for ax, (column, label) in zip(axes, labels.items(), strict=True):
        ax.plot(table["transient"], table[column], ".", color="#0b5394", alpha=0.7)
        ax.set(xlabel="Mean transient shortfall", ylabel=label)
        ax.axhline(0, color="#737373", linewidth=0.8)
    for name, row in table.nlargest(3, "transient").iterrows():
        where = (row["transient"], row["effect"])
        axes[1].annotate(name, where, (0, 5), textcoords="offset points", ha="center")
    axes[0].set_ylim(0, 1.2 * table["persistent"].max())
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv")
    parser.add_argument("--figure", default="uhc_panel.png")
    arguments = parser.parse_args()
    data = pd.read_csv(arguments.csv)
    results = fit(data)
    print(results.summary(), results.lr_test(part="persistent"), sep="\n")
    plot(results, data).savefig(arguments.figure, dpi=90)
