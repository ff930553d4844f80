"""Tables 2 and 3 and Figure 3 of Lanfiuti Baldi and Nigri (2023), beside the naive forecast.

Each window of 31 years forecasts the next ten, without the constraint on the period effects, as in the paper.
The naive forecast carries its last year forward. The paper's Table 3 has its RMSE and MAE swapped; here
they are put right.
"""

import argparse

import common
import numpy as np
import pandas as pd
from lanfiuti_baldi_nigri_effects import USA
from matplotlib.colors import CenteredNorm

import jaxmort as jm
from jaxmort.plots import style
from jaxmort.plots.apc import draw_lexis

HORIZON = 10


def forecast_cells(fit: jm.ApcFit, data: jm.Mortality) -> pd.DataFrame:
    """The years after the fit: year, age, observed, expected and naive."""
    rates = data.to_frame().pivot(index=["year", "age"], columns="sex", values="rate")
    observed = np.log(rates["male"] / rates["female"]).rename("observed")
    cells = (
        fit.ratios(HORIZON).query("forecast")[["year", "age", "expected"]].join(observed, on=["year", "age"])
    )
    return cells.assign(naive=cells["age"].map(observed[fit.data.years[-1]]))


def main(arguments: argparse.Namespace) -> None:
    data = common.read_populations(arguments.data, ["USA"]).select(ages=range(46))
    papers = common.published("lanfiuti-baldi-nigri-tables").dropna()
    estimates, errors = [], []
    for ax, paper in zip(style.panels(3, 3, (3.8, 4.2)), papers.itertuples(), strict=True):
        window = data.select(years=range(paper.first, paper.last + 1))
        fit = jm.apc(window, intercepts=arguments.intercepts, warmup=arguments.draws, draws=arguments.draws)
        means = fit.terms().groupby("term")["mean"].first()
        row = {"years": f"{paper.first}-{paper.last}", "reference_intercept": means["intercept"]}
        for name, term in (("intercept", "centred_intercept"), ("gamma", "gamma"), ("omega", "omega")):
            row |= {name: means[term], f"{name}_paper": getattr(paper, name)}
        estimates.append(row | fit.summary().iloc[0][["r_hat", "ess", "divergences"]].to_dict())

        cells = forecast_cells(fit, data)
        misses = {"": cells["expected"] - cells["observed"], "_naive": cells["naive"] - cells["observed"]}
        row = {"years": f"{paper.last + 1}-{paper.last + HORIZON}"}
        row |= {f"rmse{name}": (miss**2).mean() ** 0.5 for name, miss in misses.items()} | {
            "rmse_paper": paper.rmse
        }
        row |= {f"mae{name}": miss.abs().mean() for name, miss in misses.items()} | {"mae_paper": paper.mae}
        errors.append(row)
        figure = draw_lexis(
            ax,
            cells.assign(value=misses[""] / cells["observed"]),
            1,
            CenteredNorm(halfrange=1),
            label="(forecast − observed) / observed",
            title=f"RMSE {row['rmse']:.3f}, naive {row['rmse_naive']:.3f}",
        )
    for number, title, rows in ((2, "Estimates", estimates), (3, "Errors of the log sex ratio", errors)):
        common.show(f"Table {number}. {title}", pd.DataFrame(rows), 3)
        common.save(pd.DataFrame(rows), arguments.out, f"lanfiuti-baldi-nigri-table{number}")
    common.save(figure, arguments.out, "lanfiuti-baldi-nigri-figure3")


if __name__ == "__main__":
    command_line = common.parser(__doc__, USA)
    command_line.add_argument("--draws", type=int, default=1000, help="of each chain (default: 1000)")
    command_line.add_argument("--intercepts", action="store_true", help="give the scale and shape intercepts")
    common.run(main, command_line)
