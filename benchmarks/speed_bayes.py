"""Effective samples per second of the Bayesian models, on the Danish sample: 2 sexes, 39 years, 100 ages.

Seconds are those of the whole `jm.fit`: finding the whitening, warm-up, draws and diagnostics. A cold fit
also compiles. The effective sample size is the least of any parameter.
"""

import warnings
from functools import partial

import timing

import jaxmort as jm


def main() -> None:
    timing.print_machine()
    warnings.simplefilter("ignore", jm.Note)
    data = jm.load_sample("denmark")
    for name in ("lee-carter-bayes", "li-lee-bayes"):
        (_, cold), (fit, warm) = (timing.timed(partial(jm.fit, data, name)) for _ in "12")
        r_hat, ess, divergences = fit.summary().loc[0, ["r_hat", "ess", "divergences"]]
        print(
            f"{name:<17} ESS {ess:,.0f}, R-hat {r_hat:.3f}, {divergences:.0f} divergences; "
            f"warm {warm:.1f} s, {ess / warm:,.0f} a second; cold {cold:.1f} s, {ess / cold:,.0f} a second",
            flush=True,
        )


if __name__ == "__main__":
    main()
