"""The factor models on synthetic data in five-year ages and periods, with one period missing."""

import dataclasses
from functools import partial

import jax
import numpy as np
import pytest
from scipy.integrate import quad

import jaxmort as jm
from jaxmort.models.factor.coda import Coda, to_log_rates, to_log_ratios
from jaxmort.models.factor.dynamic_gompertz import DynamicGompertz
from jaxmort.models.factor.lee_carter import LeeCarter
from jaxmort.models.factor.lee_carter_poisson import PoissonLeeCarter
from jaxmort.models.factor.li_lee import LiLee
from jaxmort.models.index_processes import fit_processes
from jaxmort.models.protocol import Estimate
from jaxmort.models.ratio.sex_ratio import SexRatio
from jaxmort.models.window import Grid, Window
from jaxmort.runtime.program import map_items

# Compiling is nearly all of these tests' time, and optimising most of that.
jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
AGES = np.array([0, 1, *range(5, 100, 5)])
WIDTHS = np.append(np.diff(AGES), np.inf)
GRID = Grid(("female", "male"), tuple(AGES.tolist()), tuple(WIDTHS.tolist()), 5)
PRESENT = np.arange(24) != 7
LEVEL = np.log(0.02 * np.exp(-1.0 * AGES) + 5e-4 + np.array([[3e-5], [5e-5]]) * np.exp(0.095 * AGES))


def index(seed, drift=0.0, memory=1.0, size=1.0):
    """A random walk or an AR(1), centred over the periods present."""
    values = [0.0]
    for shock in np.random.default_rng(seed).normal(drift, size, len(PRESENT) - 1):
        values.append(memory * values[-1] + shock)
    return values - np.mean(values, where=PRESENT)


def profile(seed, ages=slice(None)):
    values = np.zeros(len(AGES))
    values[ages] = np.random.default_rng(seed).uniform(0.5, 1.5, len(AGES))[ages]
    return values / values.sum()


B, K = np.array([profile(0), profile(1)]), np.array([index(2, -1.5), index(3, -1.0)])
OWN_B, OWN_K = np.array([profile(4), profile(5)]), np.array([index(6, memory=0.5), index(7, memory=0.5)])


def product(k, b):
    return k[..., :, None] * b[..., None, :]


def window_of(log_rates, counts=False, benchmark=None, grid=GRID):
    """With counts, they are Poisson draws so large that a log rate is off by about 1e-6."""
    exposures = np.full(log_rates.shape, 1e15) * PRESENT[:, None]
    deaths = np.random.default_rng(9).poisson(exposures * np.exp(log_rates)).astype(float)
    cells = (deaths, exposures) if counts else (None, None)
    return Window(log_rates * PRESENT[:, None], *cells, PRESENT, grid, benchmark)


@jit
def terms_of(model, window):
    return model.terms(window)


def named(model, window):
    """The fitted terms by name and sex."""
    terms = jax.tree.map(np.asarray, terms_of(model, window))
    assert terms.status == 0 and not any((terms.remarks or {}).values())
    return {(t.name, t.sex): t.values for part in terms.parts for t in part.named(GRID.sexes)}


def assert_found(found, sex, tolerance=1e-9, **truth):
    for name, values in truth.items():
        values = np.where(PRESENT, values, np.nan) if len(values) == len(PRESENT) else values
        np.testing.assert_allclose(found[name, sex], values, atol=tolerance, err_msg=f"{name}, {sex}")


def log_ratios_of_deaths(log_rates):
    deaths = np.log(jm.life_table(np.exp(log_rates), widths=WIDTHS).dx)
    return deaths - deaths.mean(axis=-1, keepdims=True)


def coda_truth(change):
    """Log rates whose life-table deaths change so in logs, by the textbook's life table."""
    deaths = np.exp(log_ratios_of_deaths(LEVEL)[:, None] + change)
    alive = np.cumsum(deaths[..., ::-1], axis=-1)[..., ::-1]
    closed = np.log(np.log(alive[..., :-1] / alive[..., 1:]) / WIDTHS[:-1])
    return np.concatenate([closed, np.full((*closed.shape[:-1], 1), -1.0)], axis=-1)


def contrast(seed):
    values = AGES / 50 + np.random.default_rng(seed).normal(0, 0.02, len(AGES))
    return (values - values.mean()) / np.linalg.norm(values - values.mean())


LEE_CARTER = LEVEL[:, None] + product(K, B)
LI_LEE = LEVEL[:, None] + product(K[0], B[0]) + np.array([-1, 1])[:, None, None] * product(OWN_K[0], OWN_B[0])
PHI = profile(10, AGES < 45), profile(11, AGES >= 45)
RATIO = LEVEL[1] - LEVEL[0] + product(OWN_K[0], PHI[0]) + product(OWN_K[1], PHI[1])
X = AGES + (np.append(WIDTHS[:-1], 1) - 1) / 2
ALPHA, BETA = np.array([[-10], [-9.2]]) + K / 20, np.array([[0.1], [0.093]]) - OWN_K / 2000
GOMPERTZ = ALPHA[..., None] + BETA[..., None] * X
CODA = coda_truth(product(-K[0] / 5, contrast(0)))
CODA_SEX = CODA[0] + np.array([-0.5, 0.5])[:, None, None] * RATIO


@pytest.mark.parametrize(("model", "counts"), [(LeeCarter(), False), (PoissonLeeCarter(), True)])
def test_lee_carter_recovers_its_parameters(model, counts):
    found = named(model, window_of(LEE_CARTER, counts))
    for s, sex in enumerate(GRID.sexes):
        assert_found(found, sex, 1e-4 if counts else 1e-9, a=LEVEL[s], b=B[s], k=K[s])


def test_li_lee_recovers_the_trend_that_the_sexes_share():
    found = named(LiLee(), window_of(LI_LEE))
    assert_found(found, "both", B=B[0], K=K[0])
    assert_found(found, "female", a=LEVEL[0], b=OWN_B[0], k=-OWN_K[0])
    assert_found(found, "male", a=LEVEL[1], b=OWN_B[0], k=OWN_K[0])


@pytest.mark.parametrize("method", ["svd", "poisson"])
def test_li_lee_recovers_a_country_and_its_group(method):
    counts = method == "poisson"
    window = window_of(LEE_CARTER + 0.2 + product(OWN_K, OWN_B), counts, window_of(LEE_CARTER, counts))
    found = named(LiLee("country", method), window)
    for s, sex in enumerate(GRID.sexes):
        truth = {"a": LEVEL[s] + 0.2, "B": B[s], "K": K[s], "b": OWN_B[s], "k": OWN_K[s]}
        assert_found(found, sex, 1e-4 if counts else 1e-9, **truth)


def test_coda_recovers_its_parameters():
    found = named(Coda(), window_of(CODA))
    for s, sex in enumerate(GRID.sexes):
        assert_found(found, sex, k=-K[0] / 5)
        np.testing.assert_allclose(found["b", sex][:-1], contrast(0)[:-1], atol=1e-9)
        np.testing.assert_allclose(found["a", sex], [*log_ratios_of_deaths(LEVEL[s])[:-1], -1], atol=1e-9)


def test_coherent_coda_recovers_the_group_and_the_deviation():
    own = coda_truth(product(-K[0] / 5, contrast(0)) + product(OWN_K[0] / 5, contrast(1)))
    window = window_of(own, benchmark=window_of(CODA))
    found = named(Coda("country"), window)
    assert_found(found, "male", K=-K[0] / 5, k=OWN_K[0] / 5)
    np.testing.assert_allclose(found["b", "male"][:-1], contrast(1)[:-1], atol=1e-9)
    fitted = jit(lambda part: part.fitted())(terms_of(Coda("country"), window).parts[0])
    np.testing.assert_allclose(fitted[:, PRESENT], own[:, PRESENT], atol=1e-9)
    assert_found(named(Coda("sex"), window_of(CODA_SEX)), "both", K=-K[0] / 5)


@pytest.mark.parametrize("last_width", [5.0, np.inf])
def test_log_ratios_lead_back_to_the_rates(last_width):
    widths = (*GRID.widths[:-1], last_width)
    there_and_back = jit(lambda values: to_log_rates(to_log_ratios(values, widths), widths))
    np.testing.assert_allclose(there_and_back(LEE_CARTER), LEE_CARTER, atol=1e-12)


def test_gompertz_recovers_its_curves_and_closes_the_open_group():
    window = window_of(GOMPERTZ)
    means, halves = ({"alpha": w @ ALPHA, "beta": w @ BETA} for w in np.array([[0.5, 0.5], [-0.5, 0.5]]))
    gaps = {f"{name}_half_gap": values for name, values in halves.items()}
    assert_found(named(DynamicGompertz(), window), "both", **means, **gaps)

    alpha, beta = means["alpha"][-1], means["beta"][-1]
    x = named(DynamicGompertz(), window)["beta_loading", "both"][-1]
    expectancy = quad(lambda t: np.exp(-np.exp(alpha + beta * 94.5) * np.expm1(beta * t) / beta), 0, 60)[0]
    assert np.exp(alpha + beta * x) == pytest.approx(1 / expectancy)


def test_sex_ratio_recovers_the_peak_and_the_hump():
    found = named(SexRatio(LeeCarter()), window_of(np.array([LEE_CARTER[0], LEE_CARTER[0] + RATIO])))
    assert_found(found, "both", a=LEVEL[0], b=B[0])
    assert_found(found, "female", k=K[0])
    assert_found(found, "male", mu=LEVEL[1] - LEVEL[0], phi=PHI[0], Phi=PHI[1], peak=OWN_K[0], hump=OWN_K[1])


def test_sex_ratio_takes_males_first_from_a_prior_with_several_parts():
    window = window_of(np.array([LEE_CARTER[0], LEE_CARTER[0] + RATIO]))
    prior = SexRatio(LiLee(), split=0)
    own, given = terms_of(SexRatio(prior, first="male"), window), terms_of(prior, window)
    fitted, of_prior = (jit(lambda ps: sum(p.fitted() for p in ps))(t.parts) for t in (own, given))
    np.testing.assert_allclose(fitted[1], of_prior[1], atol=1e-12)
    np.testing.assert_allclose((fitted[1] - fitted[0])[PRESENT], RATIO[PRESENT], atol=1e-9)
    assert [[label.name for label in part.labels] for part in given.parts] == [["K", "k"], ["hump"]]


@pytest.mark.parametrize(
    ("model", "log_rates", "coherent"),
    [
        (LeeCarter(), LEE_CARTER, False),
        (DynamicGompertz(), GOMPERTZ, True),
        (LiLee(), LEE_CARTER, True),
        (Coda("sex"), CODA_SEX, True),
        (SexRatio(LeeCarter()), np.array([LEE_CARTER[0], LEE_CARTER[0] + RATIO]), True),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_the_sex_ratio_converges_in_coherent_models(model, log_rates, coherent):
    parts, parameters, status, _ = jax.tree.map(np.asarray, terms_of(model, window_of(log_rates)))
    batches = tuple(fit_processes(part.indices[None], part.labels, map_items) for part in parts)
    estimate = Estimate(parts, jax.tree.map(lambda x: x[0], batches), parameters, status)
    forecast = np.asarray(jit(lambda estimate: model.forecast(estimate, 2000))(estimate))
    ratio = forecast[1] - forecast[0]
    assert np.isfinite(ratio).all()
    assert (np.abs(ratio[2000] - ratio[1500]).max() < 0.01) == coherent


@pytest.mark.parametrize(
    ("model", "counts"), [(PoissonLeeCarter(), True), (Coda("sex"), False), (DynamicGompertz(), False)]
)
def test_padding_changes_nothing(model, counts):
    window = window_of(LEE_CARTER + np.random.default_rng(0).normal(0, 0.05, LEE_CARTER.shape), counts)
    padded = jax.tree.map(lambda x: np.pad(x, ((0, 0), (9, 0), (0, 0)) if x.ndim == 3 else (9, 0)), window)
    plain = named(model, window)
    for key, values in named(model, padded).items():
        np.testing.assert_allclose(values[-len(plain[key]) :], plain[key], atol=1e-8, err_msg=str(key))


def test_a_steep_rise_that_is_no_chance_is_kept_and_remarked_on():
    rising = LEE_CARTER + 0.6 * np.outer(np.arange(24), AGES == 20) - 8 * (AGES == 20)
    remarks = terms_of(PoissonLeeCarter(), window_of(rising, counts=True)).remarks
    assert ["rise by more than 10%" in text for text, applies in remarks.items() if applies] == [True]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LeeCarter(adjust="death"), "Did you mean 'deaths'"),
        (lambda: LiLee(common="region"), "Unknown group"),
        (lambda: LiLee(method="ml"), "Unknown method"),
        (lambda: Coda(common="region"), "Unknown group"),
        (lambda: DynamicGompertz(fit_ages=(90, 20)), "first and last age"),
        (lambda: DynamicGompertz(fit_ages=(90, 100)).terms(window_of(GOMPERTZ)), "the data have 1"),
        (lambda: SexRatio("lee-carter"), "prior must be a model"),
        (lambda: SexRatio(LeeCarter(), split=44.5), "split must be a whole number"),
        (lambda: SexRatio(LeeCarter(), first="total"), "Unknown sex"),
        (lambda: LiLee("country").terms(window_of(LEE_CARTER)), "needs a benchmark"),
        (
            lambda: Coda().terms(dataclasses.replace(window_of(CODA), grid=GRID._replace(widths=(np.inf,)))),
            "below the open one",
        ),
    ],
)
def test_bad_options_are_refused(make, message):
    with pytest.raises(jm.InputError, match=message):
        make()


def test_without_shrinking_a_sparse_fit_is_the_plain_singular_term():
    years, ages = np.arange(2000, 2008), np.arange(20, 26)
    deaths = np.random.default_rng(0).poisson(400.0, (8, 6)).astype(float)
    deaths[:, 0] = [1, 1, 2, 3, 4, 6, 8, 9]
    data = jm.Mortality.from_counts(deaths=deaths, exposures=1e5 + 0 * deaths, years=years, ages=ages)
    profile = np.linalg.svd(np.log(deaths) - np.log(deaths).mean(axis=0))[2][0]

    def b(name, shrink):
        return jm.fit(data, jm.model(name, shrink=shrink)).terms().query("term == 'b'")["value"].to_numpy()

    np.testing.assert_allclose(b("lee-carter", False), profile / profile.sum(), atol=1e-9)
    for name in ("lee-carter", "lee-carter-poisson"):
        with pytest.warns(jm.Note, match="shrunk"):
            assert abs(b(name, True)[0] - b(name, False)[0]) > 0.1
