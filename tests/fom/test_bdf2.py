"""The second-order scheme in the solver, through the public full-order model."""

import numpy as np
import pytest
from support import integral
from support.exact import radial_solution, well_mixed_radius

import osmoscale

SWELLING = {"beta": 0.3, "gamma": 1.0, "u_ext": 0.2, "u_init": 2.0}
SHOCK = {"alpha": 1000.0, "beta": 0.01, "gamma": 1e-3, "u_ext": 480.0, "u_init": 300.0}


def solve(mesh, parameters, shapes=None, **time):
    """Return the full-order model of a campaign with BDF2 and fixed parameters, and its one solution."""
    campaign = {"mesh": mesh, "time": {"scheme": "bdf2", **time}, "parameters": parameters, "shapes": shapes or {}}
    model = osmoscale.full_order_model(campaign)
    return model, model.solve()


def orders(errors):
    """Return the orders of convergence between successive errors, each from half the step of the one before."""
    return np.log2(np.divide(errors[:-1], errors[1:]))


@pytest.mark.parametrize("grading", [1, 2])
@pytest.mark.parametrize(("shape", "dimension"), [("disk", 2), ("ball", 3)])
def test_a_well_mixed_cell_follows_its_ode_at_second_order(shape, dimension, grading):
    errors = []
    for steps in (15, 30, 60):
        mesh = {"shape": shape, "nodes": 150, "degree": 2}
        _, solution = solve(mesh, {"alpha": 1e6, **SWELLING}, end=0.25, steps=steps, grading=grading)
        exact = well_mixed_radius(solution.times, dimension, **SWELLING) ** dimension
        errors.append(np.abs(solution.volume / solution.volume[0] / exact - 1).max())
    assert orders(errors).min() > 1.8
    assert errors[-1] < 1e-3


@pytest.mark.parametrize(("shape", "dimension", "nodes"), [("disk", 2, 600), ("ball", 3, 550)])
def test_a_cell_with_slow_diffusion_agrees_with_the_radial_solution(shape, dimension, nodes):
    parameters = {"alpha": 0.5, "beta": 0.1, "gamma": 0.5, "u_ext": 0.0, "u_init": 1.0}
    mesh = {"shape": shape, "nodes": nodes, "degree": 2}
    _, solution = solve(mesh, parameters, end=0.5, steps=40, grading=3)
    volume, variance = radial_solution(solution.times, dimension, **parameters)
    assert variance.max() > 1e-3
    np.testing.assert_allclose(solution.volume / solution.volume[0], volume, rtol=5e-4)
    np.testing.assert_allclose(solution.variance, variance, atol=5e-3 * variance.max())


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("shape", ["disk", "ball"])
def test_the_fields_of_a_deformed_cell_converge_at_second_order(shape, degree):
    parameters = {"alpha": 0.3, "beta": 0.1, "gamma": 0.3, "u_ext": 0.0, "u_init": 1.0, "bulge": 0.3}
    mesh = {"shape": shape, "nodes": 60, "degree": degree}
    solutions = [solve(mesh, parameters, {"bulge": "x^2"}, steps=n, grading=3)[1] for n in (32, 64, 128, 256)]
    times = solutions[0].times
    for field in ("concentration", "displacement"):
        values = [getattr(solution.at(times), field)() for solution in solutions]
        changes = np.abs(np.diff(values, axis=0)).reshape(3, -1).max(axis=1)
        np.testing.assert_allclose(orders(changes), 2, atol=0.25)


def test_sixty_graded_steps_follow_a_hard_shock_with_exact_mass():
    model, solution = solve({"radius": 8, "nodes": 1000}, SHOCK, end=1200, steps=60, grading=3)
    exact = np.pi * well_mixed_radius(solution.times, 2, *list(SHOCK.values())[1:], radius=8) ** 2
    np.testing.assert_allclose(solution.volume, exact, rtol=0.01)
    mass = integral(model.points + solution.displacement(), model.cells, solution.concentration())
    np.testing.assert_allclose(mass, mass[0], rtol=1e-12)


def test_steps_that_grow_steeply_do_not_amplify_the_round_off_in_the_mass():
    parameters = {"alpha": 1.0, "beta": 0.1, "gamma": 0.1, "u_ext": 0.0, "u_init": 1.0}
    _, solution = solve({"nodes": 100}, parameters, steps=20, grading=9)
    np.testing.assert_allclose(solution.mass, solution.mass[0], rtol=1e-12)


@pytest.mark.parametrize("grading", [1, 3])
def test_between_the_steps_it_is_about_as_accurate_as_at_them(grading):
    parameters = {"alpha": 0.3, "beta": 0.1, "gamma": 0.3, "u_ext": 0.0, "u_init": 1.0, "bulge": 0.3}
    coarse, fine = (solve({"nodes": 60}, parameters, {"bulge": "x^2"}, steps=n, grading=grading)[1] for n in (20, 320))
    for read in (lambda s: s.volume, lambda s: s.variance, lambda s: s.concentration(), lambda s: s.displacement()):
        errors = np.abs(read(coarse.at(fine.times)) - read(fine))
        assert errors.max() < 2 * errors[::16].max()
    assert coarse.at(fine.times).variance.min() >= 0
