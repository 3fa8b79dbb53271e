"""The Gauss-Markov filter's and smoother's covariances, which depend on the grid alone.

The first step is a GMRK step. Each later one observes slopes at the nodes, and the end of every
step observes the next step's first slope and, when smoothing, its starting value. The state is
(x, h x', ..., h^q x^(q)) in the units of the current step, and its covariance is a factor acting on
white noise u. One QR factorisation per step rotates u and the step's own noise into the
innovations, the next u, and a remainder that nothing later sees. Rotating back is the smoother.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..common.tensors import Array, Host, host_tensor
from .kernel import Nodes
from .white_noise import error_rows, prior_rows, quadrature, taylor


def slots(nodes: Nodes, values: bool) -> list[tuple[float, int]]:
    """A step's observations in time order, as theta and the order of the derivative."""
    inner = sorted(c for c in nodes if 0 < c < 1)
    return [*((c, 1) for c in inner), (1.0, 1), *[(1.0, 0)] * values]


@dataclass
class Gains:
    """Host tensors over N steps, for O slots, d = q + 1 derivatives and K noises per step.

    Attributes:
        active: (N, O), the slots that each step observes.
        factor: (N, d, d), the filtered state at the start of a step, in terms of u.
        rotation: (N, d + K, O + d), from the innovations and the next u to u and the step's noise.
        whitening: (N, O, O), from the residuals of the slots to the innovations.
        update: (N, d, O), from those residuals to the state at the end of the step.
        ratios: (N,), the next step's size over this one's.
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
    """Derivatives at some nodes: their rows on the state, on the noise, and on the first step's."""
    position = np.array([theta for theta, _ in wanted])
    theta, rule = host_tensor(position), quadrature(nodes, np.empty((len(wanted), 0)))
    lines, orders = list(range(len(wanted))), [order for _, order in wanted]
    return (
        taylor(len(nodes), theta)[lines, orders],
        prior_rows(len(nodes), position, theta, rule)[lines, orders],
        error_rows(nodes, position, theta, rule)[lines, orders],
    )


def _patterns(nodes: Nodes, values: bool, count: int) -> tuple[Array, Array]:
    """For each step, which slots it observes and which derivatives at its end stay unknown."""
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
    """The forward recursion, for steps of these sizes (N,). `values` are observed or not."""
    sizes, d, observed = host_tensor(sizes), len(nodes) + 1, slots(nodes, values)
    count, width = len(sizes), len(observed)
    ratios = torch.cat([sizes[1:], sizes[-1:]]) / sizes
    active, free = _patterns(nodes, values, count)
    on_state, on_noise, on_first = functionals(nodes, [*observed, *((1.0, k) for k in range(d))])

    def pattern(n: int) -> tuple[Tensor, Tensor]:
        # A row that is not in use gets a noise of its own, which keeps all shapes and ranks fixed.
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
    """The backward recursion: what stays uncertain of each u, given all observations.

    Returns for each step the factor (N, d, d) that gives the *next* u in terms of a white vector,
    and its own such vector as rows (N, d, 2 d + K) on the next one, its u and its noise.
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
