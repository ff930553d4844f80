"""Theorem 1's verdict in words: its hypotheses, the peaks that were counted, and the most there can be."""

import jax
import numpy as np

from jaxmort.gap.bound import NO_BOUND
from jaxmort.gap.theorem import HYPOTHESES, Hypothesis, Unimodality
from jaxmort.numerics.status import Status, meaning
from jaxmort.plots.sections.content import Content, Download, Panel, Table, number
from jaxmort.plots.sections.study import Study

TITLE = "One peak or several?"
INTRODUCTION = (
    "Theorem 1 of Jallbjørn and Jarner (2022) guarantees that the trajectory has exactly one peak if the "
    "hypotheses below all hold. They are sufficient, not necessary: a gap often has one peak although one of "
    "them fails. So the peaks and troughs are also counted directly, and compared with a bound on their "
    "number that needs only that all ages improve alike. Where the two meet, the count is proved."
)
CONDITION_18 = (
    "Condition 18 compares the sexes at the ages where their cumulative hazards are equal: there, male log "
    "rates must rise no faster with the cumulative hazard than female ones. A sudden jump in rates breaks it."
)
STATEMENTS = {
    "ratio_above_one": "Male rates exceed female rates at every age",
    "condition_18": "The sexes' curves are alike in shape (condition 18)",
    "uniform_improvement": "All ages improve at the same rate",
    "positive_improvement": "Rates keep falling",
    "constant_ratio": "The ratio of male to female rates never changes",
    "full_range": "Rates run from very high to nearly zero",
}
FAULTS = {
    "ratio_above_one": "male rates do not exceed female rates at every age",
    "condition_18": "condition 18 fails",
}
HOLDS, FAILS, UNJUDGED = "Holds", "Fails", "Cannot be judged"


def build(study: Study) -> Content:
    checks = study.implied[1]

    def panel(name: str) -> Panel:
        row = study.locate(name)[0]
        return describe(jax.tree.map(lambda values: values[row], checks))

    each = jax.tree.map(lambda *values: np.stack(values, axis=1), *(getattr(checks, h) for h in HYPOTHESES))
    table = study.long_table(
        hypothesis=np.array([HYPOTHESES]),
        verdict=np.char.lower(_verdict(each)),
        margin=each.margin,
        age=each.age,
    )
    description = "each hypothesis for the latest curves, with its worst margin (negative where it fails)"
    return Content([INTRODUCTION, CONDITION_18], panel, {"hypotheses.csv": Download(description, table)})


def describe(check: Unimodality) -> Panel:
    """The check of one surface, in words."""
    verdicts = {name: str(_verdict(getattr(check, name))) for name in STATEMENTS}
    faults = [
        FAULTS.get(name, f"“{STATEMENTS[name].lower()}” fails")
        for name in verdicts
        if verdicts[name] == FAILS
    ]
    if check.theorem_applies:
        short, theorem = "Applies", "The theorem applies: every hypothesis holds, so one peak is guaranteed."
    elif faults:
        short, theorem = "Does not apply", f"The theorem does not apply, because {' and '.join(faults)}."
    else:
        short, theorem = UNJUDGED, "Whether the theorem applies cannot be judged, so it guarantees nothing."
    if check.status == Status.OK:
        modes = str(int(check.modes))
        count = {"0": "no peak", "1": "one peak"}.get(modes, f"{modes} peaks")
        counted = f"Counted directly, the gap has {count}."
    else:
        modes, counted = "–", f"The peaks could not be counted: {meaning(check.status)}."
    proof, bounded = _proof(check)
    points = check.stationary
    turns = [
        f"a {'peak' if sign < 0 else 'trough'} of {number(theta, 2)} years at {number(e_female)}"
        for sign, theta, e_female in zip(points.sign, points.theta, points.e_female, strict=True)
        if sign and check.status == Status.OK
    ]
    rows = [
        [statement, verdicts[name], _evidence(name, getattr(check, name))]
        for name, statement in STATEMENTS.items()
    ]
    return Panel(
        f"{theorem} {counted}{bounded}",
        text=[f"By female life expectancy, the gap has {', then '.join(turns)}."] if turns else [],
        table=Table(["Hypothesis", "Verdict", "Evidence"], rows, numeric=False),
        columns={"Theorem": short, "Peaks counted": modes, "Count proved": proof},
    )


def _proof(check: Unimodality) -> tuple[str, str]:
    """What the bound on the turning points shows: in a word, and as a sentence that follows the count."""
    most, turns = np.array([check.turns_at_most, check.turns]).tolist()
    if check.status != Status.OK or most == NO_BOUND:
        return "No", ""
    points = {0: "no turning point", 1: "at most one turning point"}.get(
        most, f"at most {most} turning points"
    )
    if not check.count_proved:
        found = f"the search found {turns} (it leaves out the most extreme levels of mortality)"
        return "No", f" That count is not proved: it can have {points}, and {found}."
    if check.rigorous:
        return "Yes", f" That count is proved without the theorem, for it can have {points}."
    return "Numerically", f" That count is proved for the curves cut into fine steps, which allow {points}."


def _verdict(hypothesis: Hypothesis) -> np.ndarray:
    return np.where(hypothesis.judged, np.where(hypothesis.holds, HOLDS, FAILS), UNJUDGED)


def _evidence(name: str, hypothesis: Hypothesis) -> str:
    margin, age = float(hypothesis.margin), number(float(hypothesis.age), 0)
    if not hypothesis.judged:
        needs = "curves with no steps" if name == "condition_18" else "finite rates at every age"
        return f"It needs {needs}."
    if name == "ratio_above_one":
        return f"The lowest ratio of male to female rates is {number(1 + margin, 3)}, at age {age}."
    if name == "condition_18":
        return f"The worst margin is {margin:.3g}, at female age {age}. A negative one fails."
    return "An assumption of the trajectory, not a finding." if hypothesis.holds else ""
