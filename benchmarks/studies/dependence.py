"""The experiments of Jeong et al. (2016): how well IPF, QP and CBJF keep a seed's dependence.

`python -m benchmarks.studies.dependence` rewrites the tables in docs/cbjf.md, which also lists the
choices made here where the paper is silent.
"""

import numpy as np
from scipy import optimize, special

import jaxsynth
from benchmarks import pages

LEVELS = 100
POINTS = 10_000
FLOOR = 1e-6
CENTRES = (np.arange(LEVELS) + 0.5) / LEVELS * 2 - 1

METHODS = {
    "IPF": lambda seed, margins: jaxsynth.ipf(seed, margins).check().table,
    "QP": lambda seed, margins: jaxsynth.qp_fit(seed, margins).check().table,
    "CBJF": jaxsynth.cbjf,
}
MEASURES = ("Pearson", "Spearman", "Kendall", "MIC")
VARIATIONS = (0.05, 0.2, 0.4, 0.8)

# Tables 4 to 7: for each measure and joint, the sums of deviations of IPF, QP and CBJF.
PAPER_SUMS = {
    "Pearson": [(0.889, 0.976, 0.111), (1.334, 1.376, 0.238), (3.264, 3.029, 0.164),
                (0.522, 0.718, 0.172), (0.008, 0.008, 0.002)],
    "Spearman": [(0.892, 1.280, 0.032), (1.480, 1.485, 0.033), (3.761, 3.382, 0.040),
                 (0.710, 0.945, 0.019), (0.009, 0.009, 0.002)],
    "Kendall": [(0.851, 1.300, 0.029), (1.175, 1.310, 0.011), (2.615, 2.409, 0.046),
                (0.483, 0.681, 0.001), (0.007, 0.008, 0.002)],
    "MIC": [(1.109, 1.625, 0.012), (0.862, 1.801, 0.020), (1.566, 2.040, 0.022),
            (0.857, 1.880, 0.018), (0.396, 0.767, 0.016)],
}  # fmt: skip
# Table 8: for each measure, the seed's value and those of IPF, QP and CBJF.
PAPER_EMERGENCY = {
    "Pearson": (-0.171, -0.260, -0.291, -0.144),
    "Spearman": (-0.165, -0.294, -0.314, -0.146),
    "Kendall": (-0.089, -0.179, -0.203, -0.086),
    "MIC": (0.031, 0.098, 0.209, 0.019),
}


def normal(x, y, rho):
    return np.exp(-(x**2 - 2 * rho * x * y + y**2) / (2 - 2 * rho**2)) / np.sqrt(1 - rho**2)


def shares(values):
    return values / values.sum()


def joints():
    """The five seeds, by name."""
    x, y = 3 * CENTRES[:, None], 3 * CENTRES
    u, v = special.ndtr(x), special.ndtr(y)
    wide_x, wide_y = 1.5 + 1.5 * x, 0.5 + 3.5 / 3 * y
    densities = {
        "Normal": normal(x, y, 0.7),
        "Bimodal": normal(wide_x, wide_y, 0.7) + normal(wide_x - 3, wide_y - 1, -0.5),
        "Tail dependent": u * v * (u + v - u * v) ** -3 * normal(x, y, 0),  # Clayton, θ = 1
        "U-shape": normal(x, (y + 1.5 - x**2 / 2) / 0.7, 0),
        "Circle": np.exp(-((np.hypot(x, y) - 2) ** 2) / (2 * 0.3**2)),
    }
    return {name: shares(density / density.max() + FLOOR) for name, density in densities.items()}


def skew(margin, strength):
    """Shift the mass to higher levels, or for a negative strength to lower ones."""
    return shares(margin * np.exp(strength * CENTRES))


def fatten(margin, strength):
    """Shift the mass to both ends, or for a negative strength to the middle."""
    return shares(margin * np.exp(strength * CENTRES**2))


def operators(seed):
    """The eight pairs of target margins, rows first. A skew names the columns first."""
    rows, columns = own = seed.sum(axis=1), seed.sum(axis=0)
    noise = np.random.default_rng(0).uniform(0.9, 1.1, (2, LEVELS))
    sides = {"L": -3, "R": 3}
    return {
        f"Skew {c}{r}": [skew(rows, sides[r]), skew(columns, sides[c])]
        for c, r in ("LL", "RR", "LR", "RL")
    } | {
        "Uniform": 2 * [np.full(LEVELS, 1 / LEVELS)],
        "Fat tail": [fatten(margin, 3) for margin in own],
        "Thin tail": [fatten(margin, -6) for margin in own],
        "Perturb": [shares(margin * factor) for margin, factor in zip(own, noise, strict=True)],
    }


def table_mic(table):
    """The MIC of points drawn systematically from the cells, so that the draw adds little noise."""
    cells = np.searchsorted(np.cumsum(shares(table)), (np.arange(POINTS) + 0.5) / POINTS)
    return jaxsynth.mic(*np.unravel_index(cells, table.shape))


def measures(table):
    """The four `MEASURES` of a table."""
    correlations = jaxsynth.pearson, jaxsynth.spearman, jaxsynth.kendall
    return np.array([measure(table) for measure in (*correlations, table_mic)])


def deviations(seed):
    """How far each fit moves each measure: (operators, methods, measures)."""
    targets = operators(seed).values()
    fitted = [[measures(fit(seed, margins)) for fit in METHODS.values()] for margins in targets]
    return np.abs(np.array(fitted) - measures(seed))


def varied(seed, operator, sign, variation):
    """The margins whose total variation distances from the seed's add up to `variation`."""
    own = seed.sum(axis=1), seed.sum(axis=0)

    def excess(strength):
        distances = (jaxsynth.total_variation(m, operator(m, sign * strength)) for m in own)
        return sum(distances) - variation

    strength = optimize.brentq(excess, 0, 100)
    return [operator(margin, sign * strength) for margin in own]


SWEEPS = {"Skew": (skew, 1), "Fat tail": (fatten, 1), "Thin tail": (fatten, -1)}


def sweep(seed, name):
    """The MIC of each fit as the margins move away: (variations, methods)."""
    targets = (varied(seed, *SWEEPS[name], variation) for variation in VARIATIONS)
    return np.array([[table_mic(fit(seed, m)) for fit in METHODS.values()] for m in targets])


def emergency_department():
    """A made-up seed of age by triage level with the paper's margins, and the paper's targets."""
    old = np.arange(0, 100, 5) >= 60
    profile = np.minimum(1, np.linspace(2.6, 0.05, len(old)))

    def ages(share):
        return np.where(old, share * shares(profile * old), (1 - share) * shares(profile * ~old))

    z = special.ndtri((np.arange(400) + 0.5) / 400)
    gaussian_copula = normal(z[:, None], z, -0.22) / normal(z[:, None], z, 0)
    seed = jaxsynth.cbjf(gaussian_copula, [ages(0.31), [0.02, 0.11, 0.78, 0.06, 0.03]])
    return seed, [ages(0.42), np.array([0.08, 0.12, 0.45, 0.20, 0.15])]


def beside(ours, theirs):
    return [f"{a:.3f} ({b:.3f})" for a, b in zip(ours, theirs, strict=True)]


def main():
    seeds = joints()
    sums = [deviations(seed).sum(axis=0) for seed in seeds.values()]
    rows = [
        [measure, name, *beside(sums[j][:, k], PAPER_SUMS[measure][j])]
        for k, measure in enumerate(MEASURES)
        for j, name in enumerate(seeds)
    ]
    pages.write_section("cbjf.md", "sums", pages.table(["Measure", "Seed", *METHODS], rows))

    references, rows = [table_mic(seed) for seed in seeds.values()], []
    for name in SWEEPS:
        pairs = zip(seeds.values(), references, strict=True)
        change = np.mean([np.abs(sweep(seed, name) - mic) for seed, mic in pairs], axis=0)
        for method, values in zip(METHODS, change.T, strict=True):
            rows.append([name, method, *(f"{value:.3f}" for value in values)])
    pages.write_section("cbjf.md", "sweep", pages.table(["Change", "Method", *VARIATIONS], rows))

    seed, margins = emergency_department()
    tables = [seed, *(fit(seed, margins) for fit in METHODS.values())]
    values = np.array([measures(table) for table in tables]).T
    rows = [[m, *beside(v, PAPER_EMERGENCY[m])] for m, v in zip(MEASURES, values, strict=True)]
    pages.write_section("cbjf.md", "emergency", pages.table(["Measure", "Seed", *METHODS], rows))


if __name__ == "__main__":
    main()
