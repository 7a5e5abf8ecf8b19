"""Writes variety_trials.xlsx, the simulated workbook of docs/breeders.md, into the current folder."""

import numpy as np
import pandas as pd

import jaxblock as jb

rng = np.random.default_rng(4)
names = ["Ada", "Bor", *(f"L{number:02}" for number in range(1, 19))]
site_means = {"East": 6.0, "North": 7.5, "South": 5.0, "West": 6.5}
books = {
    site: jb.layouts.alpha(treatments=names, block_size=4, replicates=3, seed=seed)
    for seed, site in enumerate(site_means)
}
trials = jb.layouts.serpentine(books, cols=4).rename(columns={"treatment": "gen"})


def effects(columns, deviation):
    codes = trials.groupby(columns, observed=True).ngroup().to_numpy()
    return rng.normal(0, deviation, codes.max() + 1)[codes]


genetic = effects(["gen"], 0.5) + effects(["gen", "site"], 0.2)
of_field = effects(["site", "block"], 0.3) + effects(["site", "plot"], 0.35)
trials["yield"] = (trials["site"].astype(str).map(site_means) + genetic + of_field).round(2)
trials["height"] = (90 + effects(["gen"], 6) + effects(["site", "plot"], 3)).round()
trials.loc[[17, 101], "yield"] = np.nan  # two lost plots
trials.loc[150, "yield"] = round(10 * trials.loc[150, "yield"], 1)  # a slipped decimal point

with pd.ExcelWriter("variety_trials.xlsx") as workbook:
    trials.to_excel(workbook, sheet_name="plots", index=False, startrow=2)
    workbook.sheets["plots"]["A1"] = "Variety trials (simulated data)"
print(f"{len(trials)} plots at {len(site_means)} sites")
