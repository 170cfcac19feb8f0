"""Fit life expectancy to income in 142 countries, and save the plot."""

import sys
from pathlib import Path

from sfmastats import SFMA, datasets

data = datasets.gapminder.load_pandas().data
formula = "lifeExp ~ bs_shape(np.log(gdpPercap), df=5, incr, concave)"
model = SFMA.from_formula(formula, data, outcome_scale="level")
res = model.fit(trim=0.01, cov_type="bootstrap", cov_kwds={"groups": "country"})
print(res.summary())
print("\nThe most extreme of the trimmed rows:")
print(res.trimmed_report()[["country", "year", "lifeExp", "frontier", "side"]].head())

path = Path(sys.argv[1] if len(sys.argv) > 1 else "demo.png")
path.parent.mkdir(parents=True, exist_ok=True)
res.plot_frontier().savefig(path, dpi=120)
print(f"\nThe plot is in {path}.")
