"""The gains and covariances of the Gauss-Markov filter and smoother. They depend only on the grid.

The first step is a GMRK step. Each later one observes slopes at the nodes, and the end of every
step observes the next step's first slope and, when smoothing, its starting value. Each observation
of a step is called a slot.

This is a square-root filter. The state is (x, h x', ..., h^q x^(q)) in the units of the current
step, and its error is a factor times a standard normal vector u. One QR factorisation per step
rotates u and the step's process noise into the whitened innovations, the next u, and a remainder on
which nothing later depends. The smoother applies the same rotations backwards.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..common.tensors import Array, Host, host_tensor
from .kernel import Nodes
from .white_noise import error_rows, prior_rows, quadrature, taylor


def slots(nodes: Nodes, values: bool) -> list[tuple[float, int]]:
    """Return a step's observations in time order, as pairs (theta, order of the derivative).

    `values` says whether the value at the step's end is observed, besides the slopes.
    """
    inner = sorted(c for c in nodes if 0 < c < 1)
    return [*((c, 1) for c in inner), (1.0, 1), *[(1.0, 0)] * values]


@dataclass
class Gains:
    """The filter's matrices for N steps, as tensors on the host.

    A step has O slots and K noise coordinates, and the state has d = q + 1 entries. A slot's
    residual is its observation minus the prediction from the step's start.

    Attributes:
        values: Whether the value at each step's end is observed.
        active: (N, O), which slots each step observes.
        factor: (N, d, d), the square root of the filtered covariance at each step's start.
        rotation: (N, d + K, O + d), maps the whitened innovations and the next u to u and the
            step's noise.
        whitening: (N, O, O), maps the residuals to the whitened innovations.
        update: (N, d, O), the gain, which maps the residuals to the correction of the state at the
            step's end.
        ratios: (N,), the next step's size divided by this one's.
    """

    nodes: Nodes
    values: bool
    active: Array
    factor: Tensor
    rotation: Tensor
    whitening: Tensor
    update: Tensor
    ratios: Tensor


def functionals(nodes: Nodes, wanted: list[tuple[float, int]]) -> tuple[Tensor, Tensor, Tensor]:
    """Return the rows of the `wanted` pairs (theta, order of the derivative).

    The three results hold their weights on the state at the step's start, on the step's noise, and
    on the noise of the first step, whose error is R instead of W.
    """
    position = np.array([theta for theta, _ in wanted])
    theta, rule = host_tensor(position), quadrature(nodes, np.empty((len(wanted), 0)))
    lines, orders = list(range(len(wanted))), [order for _, order in wanted]
    return (
        taylor(len(nodes), theta)[lines, orders],
        prior_rows(len(nodes), position, theta, rule)[lines, orders],
        error_rows(nodes, position, theta, rule)[lines, orders],
    )


def _patterns(nodes: Nodes, values: bool, count: int) -> tuple[Array, Array]:
    """Return masks of each step's observed slots, and of the derivatives unobserved at its end."""
    inner = len(slots(nodes, False)) - 1
    active, free = (
        np.ones((count, inner + 1 + values), bool),
        np.ones((count, len(nodes) + 1), bool),
    )
    active[-1, inner:] = False
    active[-1, inner] = 1.0 in nodes
    free[:, 1] = ~active[:, inner]
    free[:, 0] = ~active[:, -1] if values else True
    active[0, : inner + (1.0 in nodes)] = False  # these are the first step's own stages
    return active, free


def filter_gains(nodes: Nodes, sizes: Host, values: bool) -> Gains:
    """Run the covariance recursion forwards, over steps of these sizes (N,).

    `values` says whether the value at each step's end is observed, besides the slopes.
    """
    sizes, d, observed = host_tensor(sizes), len(nodes) + 1, slots(nodes, values)
    count, width = len(sizes), len(observed)
    ratios = torch.cat([sizes[1:], sizes[-1:]]) / sizes
    active, free = _patterns(nodes, values, count)
    on_state, on_noise, on_first = functionals(nodes, [*observed, *((1.0, k) for k in range(d))])

    def pattern(n: int) -> tuple[Tensor, Tensor]:
        # An unused row gets independent noise, which keeps all shapes and ranks fixed.
        used = host_tensor(np.append(active[n], free[n]) * 1.0)[:, None]
        noise = torch.cat([(on_noise if n else on_first) * used, torch.diag(1 - used[:, 0])], 1)
        return on_state * used, noise

    patterns = {n: pattern(n) for n in {0, min(1, count - 1), count - 1}}
    exponents = host_tensor(np.arange(d) - d + 0.5)
    rescale = (ratios[:, None] ** exponents)[..., None] * host_tensor(
        free[..., None] & free[:, None]
    )
    factors, rotations, triangles = [host_tensor(np.zeros((d, d)))], [], []
    for n, scaling in enumerate(rescale.unbind()):
        state, noise = patterns.get(n) or patterns[1]
        rotation, triangle = torch.linalg.qr(torch.cat([state @ factors[-1], noise], 1).T)
        factors.append(triangle[width:, width:].T * scaling)
        rotations.append(rotation)
        triangles.append(triangle)

    lower, mask = torch.stack(triangles).mT, host_tensor(active * 1.0)
    whitening = torch.linalg.solve_triangular(
        lower[:, :width, :width], torch.diag_embed(mask), upper=False
    )
    known = np.array([[slot == (1.0, k) for slot in observed] for k in range(d)]) * active[:, None]
    update = lower[:, width:, :width] @ whitening * host_tensor(free[..., None]) + host_tensor(
        known
    )
    used = host_tensor(np.hstack([active, free])[:, None])
    rotation = torch.stack(rotations)[:, : d + on_noise.shape[1]] * used
    return Gains(
        nodes, values, active, torch.stack(factors[:-1]), rotation, whitening, update, ratios
    )


def smoothed_factors(gains: Gains) -> tuple[Tensor, Tensor]:
    """Run the covariance recursion backwards, for the error of each u given all observations.

    That error is a factor times a white vector, of which each step has its own.

    Returns:
        For each step, the factor (N, d, d) of the *next* step's u. Also the step's own white
            vector, as weights (N, d, 2 d + K) on the next step's white vector, on u and on the
            noise.
    """
    d, rotation = gains.factor.shape[1], gains.rotation
    unseen = host_tensor(np.eye(d, rotation.shape[1])) - rotation[:, :d] @ rotation.mT
    factors, whites = [host_tensor(np.eye(d))], []
    for onward, rest in zip(
        rotation[:, :d, -d:].unbind()[::-1], unseen.unbind()[::-1], strict=True
    ):
        white, triangle = torch.linalg.qr(torch.cat([onward @ factors[-1], rest], 1).T)
        factors.append(triangle.T)
        whites.append(white.T)
    return torch.stack(factors[-2::-1]), torch.stack(whites[::-1])
