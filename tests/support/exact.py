"""Round cells solved without any of osmoscale's code."""

import numpy as np
from scipy.integrate import solve_ivp


def well_mixed_radius(times, dimension, beta, gamma, u_ext, u_init, radius=1.0):
    """Return the radius at those times of a round cell in which diffusion is infinitely fast."""

    def speed(_, r):
        return -(dimension - 1) * beta / r + gamma * (u_init * (radius / r) ** dimension - u_ext)

    return solve_ivp(speed, (0, times[-1]), [radius], "LSODA", times, rtol=1e-12, atol=1e-14).y[0]


def radial_solution(times, dimension, alpha, beta, gamma, u_ext, u_init, shells=400):
    """Solve by finite volumes on shells that stretch with the unit cell.

    Returns the volume over its first value, and the variance, at those times.
    """
    faces = np.sin(np.linspace(0, np.pi / 2, shells + 1))  # thin next to the membrane
    centres = (faces[1:] + faces[:-1]) / 2
    shares = np.diff(faces**dimension)

    def rates(_, state):
        amounts = state[:-1]
        radius = state[-1]
        u = amounts / shares / radius**dimension
        speed = -(dimension - 1) * beta / radius + gamma * (u[-1] - u_ext)
        flux = -alpha * np.diff(u) / np.diff(centres) / radius - speed * faces[1:-1] * (u[1:] + u[:-1]) / 2
        through = np.pad(dimension * (radius * faces[1:-1]) ** (dimension - 1) * flux, 1)
        return np.append(-np.diff(through), speed)

    # A shell depends on its neighbours, and on the outermost shell and the radius.
    pattern = sum(np.eye(shells + 1, k=offset) for offset in (-1, 0, 1))
    pattern[:, -2:] = 1
    start = np.append(u_init * shares, 1)
    states = solve_ivp(rates, (0, times[-1]), start, "BDF", times, rtol=1e-8, atol=1e-14, jac_sparsity=pattern).y
    volume = states[-1] ** dimension
    u = states[:-1] / shares[:, None] / volume
    return volume, shares @ (u - shares @ u) ** 2
