"""Figures 1 and 2 of Lanfiuti Baldi and Nigri (2023): the US sex ratio at ages 0-45, and its effects."""

import argparse

import common
import pandas as pd

import jaxmort as jm

USA = "the Human Mortality Database's deaths and exposures for the USA, to 2020"


def main(arguments: argparse.Namespace) -> None:
    data = common.read_populations(arguments.data, ["USA"]).select(years=range(1960, 2021), ages=range(46))
    fit = jm.apc(data, warmup=arguments.draws, draws=arguments.draws)
    terms, paper = fit.terms(), common.published("lanfiuti-baldi-nigri-tables").iloc[0]
    scalars = terms[terms["index"].isna()][["term", "mean", "lower", "upper", "r_hat", "ess"]]
    printed = {"centred_intercept": paper["intercept"], "gamma": paper["gamma"], "omega": paper["omega"]}
    common.show("Posterior means and 95% intervals", scalars.assign(paper=scalars["term"].map(printed)), 3)
    by_age = terms[terms["term"] == "age"].set_index("index")["mean"]
    print(f"The age effect peaks at {by_age.idxmax()} (paper: 23).\n{fit}")

    likeliest = [
        jm.apc(data, method="ml", form=form, intercepts=intercepts)
        for form in ("moments", "direct")
        for intercepts in (False, True)
    ]
    slopes = [one.terms().groupby("term")["mean"].first()[["gamma", "omega"]] for one in likeliest]
    table = pd.concat([one.summary() for one in likeliest], ignore_index=True)[
        ["form", "intercepts", "loglik"]
    ]
    common.show("Maximum likelihood", table.join(pd.DataFrame(slopes).reset_index(drop=True)), 3)

    common.save(jm.plot_lexis(fit), arguments.out, "lanfiuti-baldi-nigri-figure1")
    common.save(jm.plot_apc_effects(fit), arguments.out, "lanfiuti-baldi-nigri-figure2")
    common.save(terms, arguments.out, "lanfiuti-baldi-nigri-terms")


if __name__ == "__main__":
    command_line = common.parser(__doc__, USA)
    command_line.add_argument("--draws", type=int, default=1000, help="of each chain (default: 1000)")
    common.run(main, command_line)
