"""Fit life expectancy to income in 142 countries, check the fit, and mend it."""

import sys
from pathlib import Path

from sfmastats import SFMA, datasets

data = datasets.gapminder.load_pandas().data
formula = "lifeExp ~ bs_shape(np.log(gdpPercap), df=5, incr, concave)"
by_country = {"cov_type": "cluster", "cov_kwds": {"groups": "country"}}
res = SFMA.from_formula(formula, data, outcome_scale="level").fit(**by_country)
check = res.check()
print(check, "\n\nWith the first cure:\n")

better = res.model.update(**check.cures["spread"]).fit(**by_country)
print(better.summary())
print(
    f"\nThe AIC fell by {res.aic - better.aic:.0f}. Real data seldom pass every test:"
)
print("docs/tutorial.rst weighs the findings that remain.")

path = Path(sys.argv[1] if len(sys.argv) > 1 else "demo.png")
path.parent.mkdir(parents=True, exist_ok=True)
better.plot_frontier().savefig(path, dpi=120)
print(f"\nThe plot is in {path}.")
