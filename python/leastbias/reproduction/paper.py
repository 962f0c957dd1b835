"""The settings and figures of Myerscough, Frank and Leimkuhler (arXiv:1411.6011)."""

TITLE = "Least-biased correction of extended dynamical systems using observational data"
CITATION = "Myerscough, Frank and Leimkuhler, arXiv:1411.6011"

OBSERVABLES = ["H", "J2", "H^2", "J2^2", "H*J2"]
SYMBOLS = dict(zip(OBSERVABLES, ["H", "|J|²", "H²", "|J|⁴", "H|J|²"], strict=True))

STRONG = [1.0] * 4 + [-1.0] * 4
FULL_SIZE = 288
ENERGIES = [-2, -1, 0, 1, 2]
SIZES = [36, 72, 144, 288, 576]
FIELD, EPSILON, GAMMA = "double_bracket", 10.0, 0.1

# Table 1 by the full model's energy. The paper prints the last two columns the other way round.
OBSERVED = {
    -2: [-0.33, 4.59, 0.22, 34.58, -0.63],
    -1: [-0.11, 4.78, 0.10, 37.55, 0.38],
    0: [0.02, 4.63, 0.08, 35.26, 0.90],
    1: [0.17, 4.74, 0.13, 37.76, 1.73],
    2: [0.31, 4.87, 0.22, 39.26, 2.49],
}
CORRECTED = {
    -2: [-0.38, 4.45, 0.23, 31.45, -0.98],
    -1: [-0.18, 4.68, 0.12, 35.88, -0.01],
    0: [-0.04, 4.56, 0.08, 34.30, 0.60],
    1: [0.15, 4.75, 0.12, 37.44, 1.61],
    2: [0.28, 5.00, 0.21, 41.74, 2.46],
}
# Table 2 by energy, and Table 3 by the number of vortices.
MULTIPLIERS = {
    -2: [5.98, -0.20, 0.69, 0.00041, -0.04],
    -1: [2.89, -0.03, 2.67, 0.00977, -0.33],
    0: [-0.76, 0.20, 3.38, 0.00997, -0.37],
    1: [-3.54, 0.37, 4.29, 0.01531, -0.54],
    2: [-6.42, 0.53, 4.45, 0.01405, -0.51],
}
MULTIPLIERS_BY_SIZE = {
    36: [-1.51, 1.35, 27.75, 0.11715, -3.07],
    72: [-4.27, 0.82, 8.71, 0.03779, -1.12],
    144: [-0.97, 0.32, 6.70, 0.02580, -0.82],
    288: MULTIPLIERS[0],
    576: [-1.09, 0.13, 0.87, 0.00308, -0.10],
}


def circulations(vortices: int) -> list[float]:
    """Return those of a full model: the strong vortices first, then weak ones of either sign."""
    return STRONG + [0.2, -0.2] * ((vortices - len(STRONG)) // 2)


def named(row: list[float]) -> dict[str, float]:
    return dict(zip(OBSERVABLES, row, strict=True))
