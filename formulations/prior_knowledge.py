"""What is known beforehand, stated by name. It holds in the fit and in the reported graph."""

import numpy as np
import pandas as pd

import cvxdag as cd

noise = np.random.default_rng(0).standard_normal((4, 1000))
rain = noise[0]
soil = 0.7 * rain + noise[1]
river = 0.4 * soil + 0.5 * np.roll(rain, 1) + noise[2]
silt = 0.6 * river + noise[3]
data = pd.DataFrame({"rain": rain, "soil": soil, "river": river, "silt": silt})

problem = cd.Problem(
    data,
    lags=1,
    constraints=[
        cd.NonNegative(),
        cd.OnlyCause("rain"),
        cd.OnlyEffect("silt"),
        cd.Tiers(["rain", "soil"], ["river", "silt"]),
        cd.Forbid("rain", "river", lag=0),
        cd.Require("soil", "river"),
        cd.Bounds(upper=0.5, cause="river", effect="silt"),
    ],
)
result = problem.solve()

print(result.status)
print(result.edges().to_string(index=False))
