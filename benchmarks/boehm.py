"""STAT5 dimerisation: a stiff model with its measurements.

Both are from Boehm, Adlung, Schilling, Roth, Klingmüller and Lehmann, J. Proteome Res. 13 (2014),
as published in the PEtab benchmark collection (Hass and others, Bioinformatics 35, 2019).
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

Y0 = [207.6 * 0.693, 207.6 * 0.307, 0, 0, 0, 0, 0, 0]
BOUNDS = 1e-5, 1e5
OPTIMUM = {
    "decay": 0.026983,
    "out_hetero": 1.0007e-5,
    "out_homo": 0.0061702,
    "in_hetero": 0.016368,
    "in_homo": 97749,
    "phos": 15766.5,
}
NOISE = [3.8526, 6.5915, 3.1527]  # the stddevs there, where the log-likelihood is -138.222
_TABLE = np.array(
    [
        [0, 7.901073, 4.596533, 14.723168],
        [2.5, 66.363494, 29.634546, 33.762342],
        [5, 81.171324, 46.043806, 36.799851],
        [10, 94.730308, 81.974734, 49.717602],
        [15, 95.116483, 80.571609, 46.928120],
        [20, 91.441717, 79.035720, 47.836575],
        [30, 91.257099, 75.672380, 46.928727],
        [40, 93.672298, 71.624720, 40.597753],
        [50, 88.754233, 69.062863, 43.783664],
        [60, 85.269703, 67.147384, 44.457388],
        [80, 81.132395, 60.899476, 41.327159],
        [100, 76.135928, 54.809258, 41.062733],
        [120, 65.248059, 43.981290, 39.235830],
        [160, 42.599659, 29.771458, 36.619461],
        [200, 25.157798, 20.089017, 34.893714],
        [240, 15.430182, 10.961845, 32.211077],
    ]
)
T, DATA = _TABLE[:, 0], _TABLE[:, 1:]  # minutes, and three percentages


def slopes(xp: Any, t: Any, y: Sequence[Any], p: Mapping[str, Any]) -> list[Any]:
    """Two monomers, their three dimers, and those in the nucleus."""
    a, b, aa, ab, bb, inner_aa, inner_ab, inner_bb = y
    rate, ratio = 1.25e-7 * xp.exp(-p["decay"] * t) * p["phos"], 0.45 / 1.4
    out_aa, out_bb = p["out_homo"] * inner_aa, p["out_homo"] * inner_bb
    out_ab = p["out_hetero"] * inner_ab
    in_aa, in_ab, in_bb = p["in_homo"] * aa, p["in_hetero"] * ab, p["in_homo"] * bb
    return [
        -2 * rate * a * a - rate * a * b + ratio * (2 * out_aa + out_ab),
        -2 * rate * b * b - rate * a * b + ratio * (2 * out_bb + out_ab),
        rate * a * a - in_aa,
        rate * a * b - in_ab,
        rate * b * b - in_bb,
        in_aa / ratio - out_aa,
        in_ab / ratio - out_ab,
        in_bb / ratio - out_bb,
    ]


def measured(y: Sequence[Any]) -> list[Any]:
    a, b, aa, ab, bb, *_ = y
    share = 0.107
    bound_a, bound_b = ab + 2 * share * aa, ab + 2 * (1 - share) * bb
    all_a, all_b = bound_a + share * a, bound_b + (1 - share) * b
    return [100 * bound_a / all_a, 100 * bound_b / all_b, 100 * all_a / (all_a + all_b)]
