"""The equations in plain NumPy, solved by SciPy without a Jacobian. It shares no code."""

import numpy as np
from scipy import optimize


def laplacian(x, dx, axes):
    total = np.zeros_like(x)
    for axis in axes:
        padded = np.pad(x, [(1, 1) if k == axis else (0, 0) for k in range(x.ndim)], mode="edge")
        total += np.diff(padded, 2, axis) / dx[axis] ** 2
    return total


def chemical_potential(new, old, epsilon, dx, theta):
    bulk = new**3 - old
    if theta:
        inside = np.clip(new, -1 + 1e-12, 1 - 1e-12)
        bulk = theta[0] / 2 * np.log((1 + inside) / (1 - inside)) - theta[1] * old
    return bulk - epsilon**2 / 2 * laplacian(new + old, dx, range(new.ndim))


def root(residual, start):
    found = optimize.root(residual, start, method="lm", options={"xtol": 1e-14, "ftol": 1e-14})
    assert np.abs(residual(found.x)).max() < 1e-9
    return found.x


def solve_line(phi, line, axis, epsilon, dt, dx, target, fidelity, degenerate, theta):
    def residual(u):
        new = phi.copy()
        new[line] = u
        velocity = -np.diff(chemical_potential(new, phi, epsilon, dx, theta)[line]) / dx[axis]
        flux = velocity
        if degenerate:
            rightwards = np.maximum(1 + u[:-1], 0) * np.maximum(1 - u[1:], 0)
            leftwards = np.maximum(1 + u[1:], 0) * np.maximum(1 - u[:-1], 0)
            flux = np.maximum(velocity, 0) * rightwards + np.minimum(velocity, 0) * leftwards
        outflow = np.diff(np.concatenate([[0], flux, [0]])) / dx[axis]
        return u - phi[line] + dt * outflow - dt * fidelity[line] * (target[line] - u)

    phi[line] = root(residual, phi[line])


def step(phi, epsilon, dt, dx, target, fidelity, scheme, degenerate=False, theta=None):
    phi = phi.copy()
    if scheme == "unsplit":

        def residual(flat):
            u = flat.reshape(phi.shape)
            xi = chemical_potential(u, phi, epsilon, dx, None)
            forcing = laplacian(xi, dx, range(u.ndim)) + fidelity * (target - u)
            return (u - phi - dt * forcing).ravel()

        return root(residual, phi.ravel()).reshape(phi.shape)
    for axis in reversed(range(phi.ndim)):
        others = list(np.ndindex(*np.delete(phi.shape, axis)))
        if scheme == "red_black":
            others.sort(key=lambda index: sum(index) % 2)
        for index in others:
            line = (*index[:axis], slice(None), *index[axis:])
            solve_line(phi, line, axis, epsilon, dt, dx, target, fidelity, degenerate, theta)
    return phi
