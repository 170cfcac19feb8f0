"""Draw the picture of the README's example."""

from pathlib import Path

from sfmastats import SFMA, datasets

data = datasets.uhc_simulated.load_pandas().data
formula = "uhc ~ bs_shape(phys, df=7, incr, concave)"
model = SFMA.from_formula(formula, data, se="se", outcome_scale="level")
res = model.fit(trim=0.05, cov_type="bootstrap", cov_kwds={"groups": "location"})
figure = res.plot_frontier()
figure.set_size_inches(7, 3.2)
figure.axes[0].set(xlabel="Physicians (simulated)", ylabel="Coverage (simulated)")
figure.savefig(Path(__file__).with_name("frontier.png"), dpi=100)
