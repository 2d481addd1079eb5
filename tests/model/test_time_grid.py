"""The time grid: its steps, the weights of BDF2, and interpolation between the steps."""

import numpy as np
import pytest

from osmoscale import InputError
from osmoscale.model.time_grid import ORDERS, TimeGrid
from osmoscale.training.config import read_config


@pytest.mark.parametrize("grading", [1, 2.5, 3])
def test_bdf2_differentiates_parabolas_and_extrapolates_over_the_steps_numbers(grading):
    grid = TimeGrid(7.0, 9, "bdf2", grading)
    steps = np.arange(2, 10)
    np.testing.assert_allclose(grid.times, 7 * (np.arange(10) / 9) ** grading)
    new, last, before = (grid.times[steps - back] for back in range(3))
    np.testing.assert_allclose(grid.weights(steps).derivative(new**2, last**2, before**2), 2 * new)
    np.testing.assert_allclose(grid.weights(steps).extrapolated(steps - 1, steps - 2), steps)
    np.testing.assert_allclose(grid.lengths, np.diff(grid.times), rtol=1e-14)
    assert grid.weights(1) == (grid.lengths[0], 0, 0)


@pytest.mark.parametrize(("scheme", "order"), ORDERS.items())
def test_each_scheme_has_the_order_that_it_declares(scheme, order):
    def error(steps):
        """Of dy/dt = -y at the time 1."""
        grid = TimeGrid(1.0, steps, scheme, 2)
        before = 1.0
        last = 1.0
        for step in range(1, steps + 1):
            weights = grid.weights(step)
            before, last = last, weights.history(last, before) / (1 + weights.tau)
        return abs(last - np.exp(-1))

    assert np.log2(error(100) / error(200)) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("steps", [1, 2, 12])
@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_interpolation_keeps_constants_and_the_steps_themselves(scheme, steps):
    grid = TimeGrid(2.0, steps, scheme, 3)
    rng = np.random.default_rng(0)
    values = np.column_stack([np.full(steps + 1, 5.0), rng.random(steps + 1)])
    times = np.append(grid.times, 2 * rng.random(20))
    interpolated = grid.interpolate(values.__getitem__, times)
    np.testing.assert_allclose(interpolated[:, 0], 5, rtol=1e-14)
    np.testing.assert_array_equal(interpolated[: steps + 1], values)
    if scheme == "euler":
        np.testing.assert_allclose(interpolated[:, 1], np.interp(times, grid.times, values[:, 1]))

    values[-1] = np.nan  # as after a divergence
    assert np.isfinite(grid.interpolate(values.__getitem__, times)[:steps]).all()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["time.grading=9"], r"vanishes in round-off\. Set time\.grading to at most 6\.5"),
        (["time.grading=1e9"], "vanishes in round-off"),
        (["time.grading=3", "time.steps=100000"], r"at most 2\.[56]"),
        (["time.grading=0"], r"time\.grading"),
        (["time.grading=nan"], r"time\.grading"),
        (["time.scheme=bdf3"], "'bdf2'"),
    ],
)
def test_a_bad_grid_is_refused(settings, words):
    with pytest.raises(InputError, match=words):
        read_config(None, settings)


def test_the_advised_grading_is_taken_and_a_scheme_may_be_in_capitals():
    assert read_config(None, ["time.grading=6.5", "time.scheme=BDF2"]).time.grid == TimeGrid(1.0, 100, "bdf2", 6.5)
