"""Real data sets as arrays, read without the library's own readers.

They are other people's files and live outside the repository: see docs/development.md.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

DATA = Path(os.environ.get("JAXSYNTH_DATA", Path(__file__).parents[2] / "shared" / "data"))

NAMUR_MARGINS = {
    "gener": "ContrainteAge.txt",
    "sex": "ContrainteGenre.txt",
    "dipl": "ContrainteDipl.txt",
    "statut": "ContrainteStatut.txt",
}


def read_namur(name):
    table = pd.read_csv(DATA / "namur" / name, sep="\t", dtype={"gener": str, "com": str})
    return table.rename(columns={"gender": "sex"})


def namur():
    """The 20 × 2 × 8 × 3 seed, and its four margins of shape (38 zones, levels)."""
    cells = read_namur("BelgiqueConting.txt").groupby(list(NAMUR_MARGINS))["Freq"].sum()
    # humanleague 2.4.5 refuses the read-only views that pandas gives.
    margins = [
        read_namur(name).pivot(index="com", columns=axis, values="COUNT").to_numpy(float, copy=True)
        for axis, name in NAMUR_MARGINS.items()
    ]
    return cells.to_numpy(float).reshape(cells.index.levshape), margins


def namur_records():
    """The same as weights of the seed's filled cells, their incidence, and the targets."""
    seed, margins = namur()
    codes = np.nonzero(seed)
    incidence = np.hstack([np.eye(n)[code] for n, code in zip(seed.shape, codes, strict=True)])
    return seed[codes], incidence, np.hstack(margins)


def cakemap():
    """The survey recoded to the labels of the controls, and the three wide control tables."""
    survey = pd.read_csv(DATA / "cakemap" / "ind.csv", dtype=str)
    sample = pd.DataFrame(
        {
            "agesex": survey.Sex.map({"1": "m", "2": "f"}) + survey.ageband4.str.replace("-", "_"),
            "car": survey.Car.map({"1": "Car", "2": "NoCar"}),
            "class": ("X" + survey.NSSEC8).replace("X97", "Other"),
            "NCakes": survey.NCakes,
        }
    )
    wards = pd.read_csv(DATA / "cakemap" / "cons.csv")
    return sample, [wards.iloc[:, :12], wards.iloc[:, 12:14], wards.iloc[:, 14:]]


SURVEY = {
    "sample": DATA / "survey" / "seed_households.csv",
    "controls": {"SUBREGCluster": DATA / "survey" / "control_totals_subcluster.csv"},
    "spec": DATA / "survey" / "controls.csv",
    "persons": DATA / "survey" / "seed_persons.csv",
    "household_id": "hhID",
    "weight": "HHweight",
    "sample_zone": "SUBREGCluster",
}
