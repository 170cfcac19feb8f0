"""What the three real studies of the SFMA paper share."""

import argparse
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from pandas.errors import EmptyDataError, ParserError, ParserWarning

from sfmastats import DEA, SFMA, StoNED, compare_efficiencies, plot_frontiers
from sfmastats.exceptions import InputError

# The paper's seven knots, at degree 2.
SPLINE = "bs_shape({}, df=7, degree=2, incr, concave)"
SHOWN = 10


@dataclass(frozen=True)
class Study:
    """An outcome, an input, and how SFMA is fitted to them.

    Attributes
    ----------
    y, x, unit : str
        The columns of the outcome, the input, and what is being ranked.
    y_label, x_label : str
        The labels of the axes.
    trim : float
        The share of rows that SFMA trims.
    se : str or None
        The column of known standard errors. Without one, the noise is estimated.
    in_logs : bool
        Whether SFMA and StoNED take the logs of both, as SFA always does.
    """

    y: str
    x: str
    unit: str
    y_label: str
    x_label: str
    trim: float
    se: str | None = None
    in_logs: bool = False

    def fit(self, data: pd.DataFrame) -> dict:
        """Fit the paper's trimmed SFMA, uncorrected, and the three usual methods."""
        log_y, log_x = f"np.log({self.y})", f"np.log({self.x})"
        y, x = (log_y, log_x) if self.in_logs else (self.y, self.x)
        scale = {"outcome_scale": "log" if self.in_logs else "level"}
        sfma = SFMA.from_formula(f"{y} ~ {SPLINE.format(x)}", data, se=self.se, **scale)
        if self.unit not in data:
            raise InputError(f"There is no column {self.unit!r} in {list(data)}.")
        by_unit = {"cov_type": "cluster", "cov_kwds": {"groups": self.unit}}
        return {
            "SFMA": sfma.fit(trim=self.trim, debias=False, **by_unit),
            "DEA": DEA.from_formula(f"{self.y} ~ {self.x}", data).fit(),
            "SFA": SFMA.from_formula(f"{log_y} ~ {log_x}", data).fit(),
            "StoNED": StoNED.from_formula(f"{y} ~ {x}", data, **scale).fit(),
        }

    def report(self, data: pd.DataFrame, fits: dict) -> None:
        """Print the fit, the comparison, the least efficient units and trimmed rows."""
        sfma, comparison = fits["SFMA"], compare_efficiencies(fits)
        print(sfma.summary(), comparison, sep="\n\n")
        # A trimmed row is held to be wrong, so it does not count for its unit.
        scores = comparison.efficiencies["SFMA"].drop(sfma.trimmed_report().index)
        units = scores.groupby(data[self.unit]).agg(efficiency="mean", rows="size")
        print("\nLeast efficient units, by their mean over the rows that SFMA kept")
        print(units.nsmallest(SHOWN, "efficiency").round(3).to_string())
        trimmed = sfma.trimmed_report()
        print(f"\nThe most extreme of {len(trimmed)} trimmed rows")
        print(trimmed.head(SHOWN).to_string(float_format="{:.4g}".format))
        print("\nThe units with the most trimmed rows")
        print(trimmed.value_counts([self.unit, "side"]).head(SHOWN).to_string())

    def draw(self, fits: dict) -> plt.Figure:
        """Draw the frontiers on linear axes, and on log axes."""
        figure, (linear, logs) = plt.subplots(1, 2, figsize=(11, 4.4), layout="tight")
        plot_frontiers(fits, ax=linear, logx=False)
        plot_frontiers(fits, ax=logs, logx=True, logy=True)
        logs.get_legend().remove()
        linear.locator_params("x", nbins=5)
        linear.xaxis.set_major_formatter("{x:,.10g}")
        for ax, title in ((linear, "Linear axes"), (logs, "Log axes")):
            ax.set(title=title, xlabel=self.x_label, ylabel=self.y_label)
        return figure

    def main(self, description: str, arguments: list[str] | None = None) -> None:
        """Run the study on the file that the command line names."""
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("data", type=Path, help="a CSV file")
        parser.add_argument("--figure", type=Path, help="save it here, not on screen")
        parser.add_argument("--trimmed", type=Path, help="a CSV for all trimmed rows")
        options = parser.parse_args(arguments)
        try:
            data = read(options.data)
            fits = self.fit(data)
            self.report(data, fits)
            if options.trimmed:
                fits["SFMA"].trimmed_report().to_csv(options.trimmed, index_label="row")
            figure = self.draw(fits)
            if options.figure:
                figure.savefig(options.figure, dpi=100)
            else:
                plt.show()
        except InputError as error:
            sys.exit(f"{options.data}: {error}")
        except OSError as error:
            sys.exit(str(error))


def read(path: Path) -> pd.DataFrame:
    """Read a CSV file, or say what is wrong with the way it was saved."""
    try:
        # Without index_col, a comma at the end of each row would shift every column.
        # With it, pandas only warns when it cuts off fields that hold something.
        with warnings.catch_warnings():
            warnings.simplefilter("error", ParserWarning)
            return pd.read_csv(path, index_col=False)
    except UnicodeDecodeError as error:
        raise InputError(
            "This is not UTF-8 text: it may be a workbook, or in another encoding. "
            'Save it as "CSV UTF-8".'
        ) from error
    except EmptyDataError as error:
        raise InputError("The file is empty.") from error
    except (ParserError, ParserWarning) as error:
        raise InputError(
            "The rows don't split into as many fields as the header. Save the file "
            "with the header in its first line, commas between columns, and decimal "
            f"points. pandas says: {error}"
        ) from error
