"""Which of three layouts for 24 varieties on 72 plots is likeliest to find one that is better? All data are simulated.

The field is patchy: of a plot variance of 1, small blocks take out more than large ones, and complete blocks none.
"""

import jaxblock as jb

size = {"treatments": 24, "replicates": 3, "seed": 1}
layouts = {
    "blocks of 4": jb.layouts.alpha(block_size=4, **size),
    "blocks of 8": jb.layouts.alpha(block_size=8, **size),
    "complete": jb.layouts.complete_blocks(**size),
}
variances = [
    {"layout": "blocks of 4", "block": 0.5, "residual": 0.5},
    {"layout": "blocks of 8", "block": 0.3, "residual": 0.7},
    {"layout": "complete", "block": 0, "residual": 1},
]
result = jb.study(layouts, variances, effects=[0, 1, 1.5, 2, 2.5, 3], replicates=5000)

titles = {"f_power": "Power of the F test", "t_power": "Power of a t test against it", "best_picked": "It ranks first"}
for statistic, title in titles.items():
    rows = result.table(statistic).dropna(subset="estimate")
    print(f"\n{title}, when one variety is better by `effect` (Monte Carlo error up to {rows['mc_error'].max():.3f})")
    print(rows.pivot(index="effect", columns="layout", values="estimate").round(3))
