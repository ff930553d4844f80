import pytest

import jaxmort as jm
from jaxmort.models import registry


@pytest.mark.parametrize("name", [*registry.PRESETS, "sex-ratio:coda-country", "apc-skew:naive"])
def test_a_name_gives_the_model_of_that_name(name):
    model = registry.model(name)
    assert registry.name_of(model) == model.name == name


def test_options_go_to_the_models_that_have_them():
    options = {
        "adjust": "e0",
        "split": "40",
        "shared-drift": "False",
        "fit_ages": "30,90",
        "monotone_from": "none",
    }
    models = registry.models_with_options(["sex-ratio:lee-carter", "gompertz", "fda", "naive"], options)
    assert [registry.name_of(model) for model in models] == [
        "sex-ratio(split=40):lee-carter(adjust=e0)",
        "gompertz(fit_ages=(30, 90) shared_drift=False)",
        "fda(monotone_from=None)",
        "naive",
    ]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("li-lee", {"common": "country"}, "no option 'common'. Its options: method"),
        ("fda", {"robust": "no"}, "true or false"),
        ("sex-ratio:lee", {}, "Unknown model 'lee'"),
        ("naive:coda", {}, "Unknown model"),
    ],
)
def test_refusals(name, options, message):
    with pytest.raises(jm.InputError, match=message):
        registry.model(name, **options)
