from dataclasses import replace

import jax
import numpy as np
import pytest

from dujax import Law, Moments, _jax, capacity
from dujax.capacity import _nearby, _programs, _sets, _tables
from dujax.facts import Wasserstein
from tests.capacity import oracle

WINDOW, BUDGETS = 3, [0, 80, 220, 500]
DAYS = capacity.synthetic_trace(12, seed=3).known().reshape(12, -1)


def backtest(loads, budget=220, **keywords):
    """Each further budget costs a search in a ball for every day."""
    options = {"bin": "5m", "window": WINDOW, "budget": budget, "planning_budgets": [budget]}
    return capacity.backtest(loads, **options | keywords)


@pytest.fixture(scope="module")
def result():
    return backtest(DAYS.ravel(), planning_budgets=BUDGETS)


@pytest.fixture
def one_length_of_ball(monkeypatch):
    """A short trace's balls are padded as the others' are, which saves a compilation."""
    longest = Law(np.full(512, 1 / 512), np.arange(512.0))
    monkeypatch.setattr(_nearby, "padded", lambda laws: _sets.padded([*laws, longest])[:-1])


def windows(days):
    return [days[day - WINDOW : day].ravel() for day in range(WINDOW, len(days))]


def owed(capacities):
    days = zip(DAYS[WINDOW:], capacities, strict=True)
    return np.array([oracle.credit(oracle.levels("empirical", day), c) for day, c in days])


@pytest.mark.parametrize("rule", ["cantelli", "gaussian", "lognormal", "empirical"])
def test_the_rules_that_fix_percentiles(result, rule):
    curve = result.frontier[rule]
    for place, budget in enumerate(BUDGETS):
        capacities = [oracle.least(oracle.levels(rule, past), budget) for past in windows(DAYS)]
        np.testing.assert_allclose(curve.capacities[place], capacities, atol=1e-6)
        assert curve.mean_capacity[place] == pytest.approx(np.mean(capacities), abs=1e-6)
        assert curve.mean_credit[place] == pytest.approx(owed(capacities).mean(), abs=1e-6)
        assert curve.compliant_days[place] == np.sum(owed(capacities) <= 220)
    np.testing.assert_array_equal(result.rules[rule].capacities, curve.capacities[2])
    whole = oracle.least(oracle.levels(rule, DAYS.ravel()), 220)
    assert result.rules[rule].whole_trace_capacity == pytest.approx(whole, abs=1e-6)


def test_the_robust_rule(result):
    robust = result.rules["robust"]
    for past, reserved in list(zip(windows(DAYS), robust.capacities, strict=True))[::3]:
        assert oracle.worst_credit(past.mean(), past.std(), reserved) == pytest.approx(
            220, abs=1e-4
        )
    np.testing.assert_allclose(robust.credits, owed(robust.capacities), atol=1e-9)
    assert result.certified.all()
    # The fitted laws and the sample are among those that the robust rule covers.
    capacities = {rule: curve.capacities for rule, curve in result.frontier.items()}
    assert np.all(capacities["robust"] <= capacities["cantelli"] + 1e-6)
    for rule in ("gaussian", "lognormal", "empirical"):
        assert np.all(capacities[rule] <= capacities["robust"] + 1e-6)


class Recorder:
    """A runner that notes what it is asked, and the types of each program's arguments."""

    def __init__(self):
        self.asked = []

    def prepare(self, function, args):
        self._note("prepare", args)

    def run(self, function, args):
        self._note("run", args)
        return _jax.call_alone(function, *args, effort=_programs.EFFORT)

    def _note(self, verb, args):
        leaves, tree = jax.tree.flatten(args)
        types = [(np.shape(leaf), np.asarray(leaf).dtype) for leaf in leaves]
        self.asked.append((verb, type(args[2]), tree, types))


def test_the_nearby_search_starts_compiling_before_the_robust_one(one_length_of_ball):
    with _programs.run_by(recorder := Recorder()):
        backtest(DAYS[: WINDOW + 1].ravel())
    prepared, robust, *others = recorder.asked
    assert prepared[:2] == ("prepare", Wasserstein) and robust[:2] == ("run", Moments)
    assert ("run", *prepared[1:]) in others


def test_many_budgets_get_the_answers_of_single_plans():
    budgets = np.arange(0.0, 520, 10)
    sets = [Moments(past.mean(), past.std()) for past in windows(DAYS)]
    many, certified = _tables.robust_table(capacity.Contract.example(), budgets, sets, "")
    assert certified.all()
    for budget, place in [(0, 0), (7, 0), (7, 1), (22, 4), (51, 8)]:
        single = capacity.plan(sets[place], budget=budgets[budget]).capacity
        assert many.capacity[budget, place] == pytest.approx(float(single), abs=1e-5)


def test_the_ex_post_yardstick(result):
    least = [oracle.least(oracle.levels("empirical", day), 220) for day in DAYS[WINDOW:]]
    np.testing.assert_allclose(result.ex_post.capacities, least, atol=1e-6)
    assert result.ex_post.compliant_days == result.holdout_days == 9


def test_the_peak_rule_keeps_what_the_windows_worst_day_needed(result):
    for place, budget in enumerate(BUDGETS):
        needed = [oracle.least(oracle.levels("empirical", day), budget) for day in DAYS]
        peaks = [max(needed[day - WINDOW : day]) for day in range(WINDOW, len(DAYS))]
        np.testing.assert_allclose(result.frontier["peak"].capacities[place], peaks, atol=1e-6)
        assert result.frontier["peak"].whole_trace_capacity[place] == pytest.approx(max(needed))


def test_the_next_day_gets_what_a_longer_backtest_gives_it(result):
    shorter = backtest(DAYS[:-1].ravel())
    for rule, outcome in result.rules.items():
        assert shorter.rules[rule].next_capacity == pytest.approx(outcome.capacities[-1])
        assert result.frontier[rule].next_capacity[2] == outcome.next_capacity


@pytest.mark.parametrize("days", range(10))
def test_the_cheapest_rule_that_met_the_target_is_named(result, days):
    met = {r: one.mean_capacity for r, one in result.rules.items() if one.compliant_days >= days}
    judged = replace(result, target=days / 9)
    assert judged.recommended == min(met, key=met.get, default=None)
    advice = f"of the days is {judged.recommended}." if met else "No rule complied"
    assert advice in " ".join(str(judged).split())


@pytest.mark.usefixtures("one_length_of_ball")
def test_no_rule_is_named_if_none_met_the_target():
    result = backtest(
        np.append(DAYS[:3], 100 * DAYS[3]), target=1, contract=capacity.Contract.example()
    )
    assert result.recommended is None and "No rule complied on 100%" in str(result)


def test_whole_units_are_judged_as_they_are_reserved(result):
    whole = backtest(DAYS.ravel(), whole_units=True)
    for rule, outcome in whole.rules.items():
        np.testing.assert_array_equal(outcome.capacities, np.ceil(result.rules[rule].capacities))
        np.testing.assert_allclose(outcome.credits, owed(outcome.capacities), atol=1e-9)


@pytest.mark.parametrize("budget", [0, 80, 200, 220, 333.3])
@pytest.mark.usefixtures("one_length_of_ball")
def test_a_day_that_repeats_its_window_is_compliant(budget):
    result = backtest(np.tile(3.7 * DAYS[1], 4), budget=budget)
    assert result.rules["empirical"].compliant.all()
    assert result.rules["robust"].compliant.all()


def test_incomplete_days_are_left_out_and_reported():
    days = DAYS.copy()
    days[5, 100] = np.nan
    result = backtest(days.ravel())
    assert result.holdout_days == 8 and "day 5" not in result.days
    assert any("day 5" in note for note in result.notes)
    assert any("For 3 days, the window reaches past" in note for note in result.notes)
    pasts = windows(np.delete(DAYS, 5, axis=0))
    least = [oracle.least(oracle.levels("cantelli", past), 220) for past in pasts]
    np.testing.assert_allclose(result.rules["cantelli"].capacities, least, atol=1e-6)
    assert backtest(days.ravel(), coverage=0.9).holdout_days == 9


def test_an_idle_window_plans_nothing():
    result = backtest(np.append(np.zeros_like(DAYS[:WINDOW]), DAYS[WINDOW:]))
    assert [outcome.capacities[0] for outcome in result.rules.values()] == [0] * len(result.rules)


def test_a_fleet(result):
    loads = {"a": DAYS.ravel(), "b": 5 * DAYS.ravel()}
    options = {"bin": "5m", "window": WINDOW, "planning_budgets": [220], "normalize": True}
    for each in capacity.backtest_fleet(loads, **options).values():
        np.testing.assert_allclose(
            each.rules["robust"].capacities, result.rules["robust"].capacities
        )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bin": "5m"}, "12 complete days, but a 14-day window needs 15: use --window"),
        ({"bin": "5m", "window": 0}, "whole number of days"),
        ({"bin": "5m", "planning_budgets": [-1]}, "0 or more"),
        ({}, "no times"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(ValueError, match=message):
        capacity.backtest(DAYS.ravel(), **keywords)


def test_the_synthetic_trace_is_seeded():
    np.testing.assert_array_equal(capacity.synthetic_trace(12, seed=3).known(), DAYS.ravel())
    assert not np.array_equal(capacity.synthetic_trace(12, seed=4).known(), DAYS.ravel())
    assert DAYS.mean() == pytest.approx(100)
