import numpy as np
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.plots.sections import drivers
from jaxmort.plots.sections.study import Study

TABLE = pd.DataFrame(
    {
        "population": ["$a$", "$a$", "b", "b"],
        "age": [0, 60] * 2,
        "age_width": [60, np.inf] * 2,
        "ratio_effect": [1.0, -2.0, 0.5, 0.5],
        "level_effect": [0.5, 0.25, -1.0, -0.5],
        "start": 1950,
        "end": 1975,
    }
).eval("total = ratio_effect + level_effect")


def test_one_decomposition_has_a_bar_for_each_age():
    ax = jm.plot_decomposition(TABLE[:2].assign(total_lower=-3, total_upper=2)).axes[0]
    assert [(bar.get_y(), bar.get_height()) for bar in ax.patches] == [(0, 1), (0, -2), (1, 0.5), (0, 0.25)]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0–59", "60+"]
    assert ax.get_title("left") == r"\$a\$, 1950 to 1975"
    assert ax.collections[0].get_segments()[0][:, 1].tolist() == [-3, 2]


@pytest.mark.parametrize(
    ("stack", "widths"), [("effect", [-1, 1, 0.75, -1.5]), ("age", [1.5, -0.5, -1.75, 0])]
)
def test_several_have_a_bar_each(stack, widths):
    ax = jm.plot_decomposition(TABLE, stack=stack).axes[0]
    assert [bar.get_width() for bar in ax.patches] == widths
    assert ax.lines[0].get_xdata().tolist() == [-0.25, -0.5]


def test_bad_tables():
    with pytest.raises(jm.InputError, match="Expected a table"):
        jm.plot_decomposition(TABLE.drop(columns="total"))
    with pytest.raises(jm.InputError, match="no effects"):
        jm.plot_decomposition(TABLE.assign(total=np.nan))


def test_the_report_says_what_drove_the_gap(denmark):
    data = denmark.regroup(ages="abridged", open_age=90)
    panel = drivers.build(Study(data, "gompertz", "constant", 0, 110, None)).panel("denmark")
    ratio, level, total = jm.decompose(data, 1978, 2008, period=5, groups=[0]).loc[0, drivers.SUMS]
    assert panel.finding.startswith(
        f"From 1978–1982 to 2008–2012 the gap fell by {-total:.2f} years, mainly because male death rates "
        f"fell relative to female ones (a ratio effect of −{-ratio:.2f}). "
        f"The level effect, −{-level:.2f}, worked the same way."
    )
    assert "the gap rose" in panel.text[0]
