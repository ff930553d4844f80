"""Effective samples per second of the UN's model of life expectancy, and the speed of its trajectories.

The time is that of the whole `fit_e0` less XLA's compiling: reading, warm-up, draws and diagnostics.
The effective sample sizes are bulk ones, over the parameters of `E0Fit.summary`.
"""

import argparse
import warnings

import jax
import timing

import jaxmort as jm

HORIZON, PATHS = 85, 1000


def main(history: str, draws: int) -> None:
    warnings.simplefilter("ignore", jm.Note)
    timing.print_machine()
    events: list[tuple[str, float]] = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, took, **_: events.append((name, took)))
    fit, seconds = timing.timed(lambda: jm.fit_e0(history, draws=draws))
    compiling = sum(took for name, took in events if name.endswith("backend_compile_duration"))
    seconds -= compiling
    print(f"{fit}\n{seconds:.1f} s, and {compiling:.1f} s of compiling")
    ess = fit.terms().groupby("term", sort=False)["ess"]
    rates = (ess.agg(["min", "median"]) / seconds).assign(parameters=ess.size())
    print(f"\nEffective samples a second\n{rates.round(1)}")
    (_, first), (table, seconds) = (
        timing.timed(lambda: fit.life_expectancy_paths(HORIZON, paths=PATHS)) for _ in "12"
    )
    print(f"\n{PATHS:,} paths of {HORIZON} years, {len(table):,} rows: {seconds:.2f} s; first {first:.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("history", help="a WPP folder, or anything else that fit_e0 takes")
    parser.add_argument("--draws", type=int, default=1000, help="of each chain (default: 1000)")
    main(**vars(parser.parse_args()))
