"""Figures from Myerscough, Frank and Leimkuhler (arXiv:1411.6011), and independent ones."""

import numpy as np

NAMES = ["H", "J2", "H^2", "J2^2", "H*J2"]
STRONG = [1, 1, 1, 1, -1, -1, -1, -1]

# By the full model's energy: the paper's Table 1 and Table 2.
OBSERVED = {
    -2: [-0.33, 4.59, 0.22, 34.58, -0.63],
    -1: [-0.11, 4.78, 0.10, 37.55, 0.38],
    0: [0.02, 4.63, 0.08, 35.26, 0.90],
    1: [0.17, 4.74, 0.13, 37.76, 1.73],
    2: [0.31, 4.87, 0.22, 39.26, 2.49],
}
MULTIPLIERS = {
    -2: [5.98, -0.20, 0.69, 0.00041, -0.04],
    -1: [2.89, -0.03, 2.67, 0.00977, -0.33],
    0: [-0.76, 0.20, 3.38, 0.00997, -0.37],
    1: [-3.54, 0.37, 4.29, 0.01531, -0.54],
    2: [-6.42, 0.53, 4.45, 0.01405, -0.51],
}
# The moments of Table 2's densities, from 8 million reweighted uniform samples.
IMPLIED = {
    -2: [-0.3309, 4.537, 0.2183, 33.79, -0.652],
    -1: [-0.1084, 4.733, 0.0975, 36.99, 0.364],
    0: [0.0208, 4.654, 0.0846, 35.55, 0.901],
    1: [0.1678, 4.772, 0.1352, 38.49, 1.774],
    2: [0.3083, 4.793, 0.2111, 37.92, 2.397],
}
IMPLIED_ERROR = np.array([0.001, 0.01, 0.001, 0.15, 0.01])

# The strong vortices' moments by (vortices, energy), from independent microcanonical Monte Carlo.
FULL = {
    (288, -2): [-0.326, 4.60, 0.220, 34.9, -0.59],
    (288, 0): [0.061, 4.83, 0.103, 38.4, 1.20],
    (288, 2): [0.351, 5.01, 0.270, 41.5, 2.83],
    (36, 0): [-0.004, 0.997, 0.0187, 1.64, 0.034],
    (72, 0): [0.009, 1.99, 0.0371, 6.60, 0.175],
}
# Smaller systems' errors are smaller, so they are scaled by each observable's size.
FULL_ERROR = {
    288: np.array([0.005, 0.06, 0.004, 1, 0.06]),
    72: np.array([0.003, 0.024, 0.0015, 0.17, 0.014]),
    36: np.array([0.002, 0.012, 0.0007, 0.04, 0.005]),
}
FULL_AUTOCORRELATION = {
    0.5: 0.953,
    1: 0.865,
    2: 0.673,
    3: 0.513,
    4: 0.393,
    6: 0.239,
    8: 0.154,
    12: 0.068,
    16: 0.036,
    24: 0.017,
}


def named(row):
    return dict(zip(NAMES, row, strict=True))


def full_model(vortices):
    return STRONG + [0.2, -0.2] * ((vortices - 8) // 2)
