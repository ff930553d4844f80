"""Every kernel and every command, with a GPU's blocks and branches, against the CPU's."""

import io

import jax
import pandas as pd
import pytest

from jaxmort.analysis.device_check import compare_with_cpu
from jaxmort.analysis.kernels import KERNELS
from jaxmort.cli.main import build_parser, main
from jaxmort.runtime.plan import following

COMMANDS = {
    "lifetable": "denmark --years 2000:2009 --method hmd",
    "gap": "denmark",
    "zenith": "denmark",
    "decompose": "denmark --period 5 --groups 20",
    "fit": "denmark --model lee-carter-poisson",
    "forecast": "denmark --model li-lee --horizon 30 --paths 1000",
    "backtest": "denmark --models naive,sex-ratio:lee-carter --jump-offs 1998,2002 --horizon 5 --paths 200",
    "sweep": "--beta 0.08:0.12:50 --t 0,50 --gradients",
    "project": "usa --abridged --period 5 --years 1950:2019 --gain 0.1 --horizon 20",
    "report": "denmark --out report",
    "apc": "usa --years 1990:2009 --period 2 --method ml --ratios",
    "e0": "denmark --horizon 10 --chains 2 --warmup 5 --draws 8 --paths 50",
    "devices": "--check --kernels life_expectancy",
    "cache": "",
}
VARYING = ["cpu_us", "device_us", "files", "mb"]


@pytest.mark.parametrize("name", KERNELS)
def test_each_kernel(name, monkeypatch):
    monkeypatch.setenv("JAXMORT_PLAN", "gpu")
    monkeypatch.setitem(KERNELS, name, KERNELS[name]._replace(cases=4 * jax.local_device_count()))
    table = compare_with_cpu([name])
    assert (table["largest_error"] <= 1e-9 * table["largest_value"]).all(), table


def test_the_two_plans_are_different_programs():
    def loops(plan):
        with following(plan):
            return "scan" in str(jax.make_jaxpr(lambda x: KERNELS["life_expectancy"].fn(x))(0.5))

    assert (loops("cpu"), loops("gpu")) == (True, False)


def test_no_command_is_left_out():
    assert set(COMMANDS) == set(build_parser()[1])


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command(name, capfd, monkeypatch, tmp_path):
    def tables(plan):
        monkeypatch.setenv("JAXMORT_PLAN", plan)
        assert main([name, *COMMANDS[name].split()]) == 0
        out = capfd.readouterr().out
        sources = sorted(tmp_path.glob("report/*.csv")) if name == "report" else [io.StringIO(out)]
        return [pd.read_csv(source).drop(columns=VARYING, errors="ignore") for source in sources]

    monkeypatch.chdir(tmp_path)
    on_cpu = tables("cpu")
    assert on_cpu
    for found, expected in zip(tables("gpu"), on_cpu, strict=True):
        assert len(expected)
        pd.testing.assert_frame_equal(found, expected, rtol=1e-7, atol=1e-9, check_dtype=False)
