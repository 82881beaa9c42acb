"""Solvers in Python against closed forms."""

import signal
from statistics import NormalDist

import numpy as np
import pytest

import mlsgd

pytestmark = pytest.mark.filterwarnings("error::mlsgd.ResultWarning")

CENTRE = np.array([1.0, -2.0, 3.0])
NORMAL = NormalDist()


class Distance:
    """Q = |z - (1 + 4^-level) centre - y / 2|² / 2"""

    def __init__(self, level):
        self.centre = (1 + 4.0**-level) * CENTRE

    def solve(self, y, z):
        self.away = z - self.centre - y / 2
        return self.away @ self.away / 2

    def gradient(self):
        return self.away


class Gamble:
    """Q = z² / 2 - 3 z + y z, which is normal with the deviation z."""

    def __init__(self, level):
        pass

    def solve(self, y, z):
        self.slope = z - 3 + y
        return z**2 / 2 - 3 * z + y * z

    def gradient(self):
        return self.slope


class Supply:
    """The output (z_0 + z_1) exp(y / 4), and no loss."""

    def __init__(self, level):
        pass

    def solve(self, y, z):
        self.factor, self.total = np.exp(y[0] / 4), z.sum()

    def outputs(self):
        return self.factor * self.total

    def output_gradient(self, weights):
        return np.full(2, weights[0] * self.factor)


def nearest(solver=Distance, **options):
    return mlsgd.minimize(solver, **{"size": 3, "parameters": 3, "work": 2e4, "seed": 1} | options)


def test_bounds_and_cost_on_the_finest_level_with_any_number_of_threads():
    levels = set()
    options = {"lower": [-9, -0.5, -9], "upper": 1.25, "cost": 1, "refinements": 2,
               "nodes": lambda level: 2**level}
    result = nearest(lambda level: levels.add(level) or Distance(level), **options)
    centre = Distance(2).centre
    best = np.clip(centre / 2, options["lower"], 1.25)
    assert levels == {0, 1, 2}
    assert result.control == pytest.approx(best, abs=0.01)
    assert result.objective.value == pytest.approx(
        ((best - centre) @ (best - centre) + 3 / 4 + best @ best) / 2,
        abs=4 * result.objective.standard_error + 1e-3)
    assert result.history["work"][-1] <= 2e4
    assert nearest(threads=2, **options).control.tobytes() == result.control.tobytes()


@pytest.mark.parametrize("risk, best", [
    (None, 3), (mlsgd.MeanVariance(0.5), 3 / 2), (mlsgd.Entropic(0.25), 3 / 1.25),
    (mlsgd.CVaR(0.8), 3 - NORMAL.pdf(NORMAL.inv_cdf(0.8)) / 0.2)])
def test_risk(risk, best):
    result = mlsgd.minimize(Gamble, size=1, parameters=1, lower=0, risk=risk, work=1e4, seed=1)
    # CVaR's kink is smoothed over a width that shrinks with the budget.
    assert result.control == pytest.approx([best], rel=0.1 if risk == mlsgd.CVaR(0.8) else 0.03)


def supplied(*constraints, solver=Supply, **options):
    return mlsgd.minimize(solver, size=2, parameters=1, lower=0, upper=5, has_loss=False, seed=1,
                          outputs=[mlsgd.Output("supply", affine=True)], constraints=constraints,
                          nodes=lambda level: 1000, work=2e7, **options)


def test_a_chance_constraint_and_a_sum():
    result = supplied(mlsgd.Constraint("supply", lower=2, probability=0.9),
                      mlsgd.Constraint(sum=[1, 0], upper=1), price=[1, 3])
    assert result.control[0] == pytest.approx(1)
    true_chance = NORMAL.cdf(4 * np.log(result.control.sum() / 2))
    assert true_chance == pytest.approx(0.9, abs=0.015)
    chance, capacity = result.constraints
    assert chance.value == pytest.approx(true_chance, abs=4 * chance.standard_error)
    assert capacity.multiplier == pytest.approx(3 - 1, rel=1e-3)


def test_an_output_as_the_objective_and_limits_that_cannot_be_met():
    result = supplied(maximize="supply", price=[0.5, 2])
    assert result.control == pytest.approx([5, 0], abs=1e-6)
    with pytest.raises(mlsgd.Infeasible):
        supplied(mlsgd.Constraint("supply", lower=20), price=1)


def with_event(call, event):
    """A solver that runs `event` in the solve of that number."""
    count = iter(range(10**9))

    class Eventful(Distance):
        def solve(self, y, z):
            if next(count) == call:
                event()
            return super().solve(y, z)

    return Eventful


@pytest.mark.parametrize("call, threads", [(0, 1), (1500, 1), (1500, 2), (3500, 1)])
def test_an_exception_comes_back_as_itself(call, threads):
    own = ZeroDivisionError("mine")

    def fail():
        raise own

    with pytest.raises(ZeroDivisionError) as caught:
        nearest(with_event(call, fail), threads=threads)
    assert caught.value is own and caught.traceback[-1].name == "fail"


def test_ctrl_c_keeps_the_result():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.warns(mlsgd.ResultWarning, match="interrupted"):
        result = nearest(with_event(5000, lambda: signal.raise_signal(signal.SIGINT)), work=1e6)
    assert result.stop == "signal"
    assert result.control == pytest.approx(2 * CENTRE, abs=0.2)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def altered(**methods):
    return type("Altered", (Distance,), methods)


def test_wrong_derivatives_and_a_false_promise_get_warnings():
    class Squared(Supply):
        def outputs(self):
            return self.factor * self.total**2

        def output_gradient(self, weights):
            return 2 * self.total * super().output_gradient(weights)

    class Doubled(Supply):
        def output_gradient(self, weights):
            return 2 * super().output_gradient(weights)

    with pytest.warns(mlsgd.ResultWarning, match="gradient looks wrong"):
        nearest(altered(gradient=lambda self: self.away + 1), work=3e3)
    for solver, words in (Squared, "not affine"), (Doubled, 'for "supply" looks wrong'):
        with pytest.warns(mlsgd.ResultWarning, match=words):
            supplied(solver=solver, maximize="supply", price=0.1, start=1, steps=1)


SHARED = Distance(0)


@pytest.mark.parametrize("options, words", [
    ({"solver": altered(gradient=lambda self: 1.0)}, "gradient must return 3"),
    ({"solver": altered(gradient=lambda self: 1j * self.away)}, "complex"),
    ({"solver": altered(solve=lambda self, y, z: None)}, "solve must return 1 .* got None"),
    ({"solver": altered(solve=lambda self, y, z: np.nan, away=CENTRE)}, "not a finite number"),
    ({"solver": lambda level: SHARED, "refinements": 1}, "new object"),
    ({"outputs": [mlsgd.Output("u")]}, "no method outputs"),
    ({"has_loss": False, "price": 1, "lower": 0, "upper": 1}, "has_loss is False"),
    ({"lower": [0, 0]}, "one number or 3"),
    ({"start": [0, 0]}, "has 2 entries"),
    ({"size": 2.5}, "size must be a whole number"),
    ({"risk": mlsgd.CVaR(95)}, "between 0 and 1")])
def test_misuse_is_named(options, words):
    with pytest.raises(mlsgd.Error, match=words):
        nearest(**options)
