"""A river tree: the water at each gauge flows on to at most one other, at once or a step later."""

import numpy as np
import pandas as pd

import cvxdag as cd

generator = np.random.default_rng(0)
# Rain falls on all the springs together, so without the limit they would seem to feed each other.
north, east, south = generator.normal(size=(3, 2000)) + 0.4 * generator.normal(size=2000)
bridge = 0.8 * north + 0.7 * np.roll(east, 1) + generator.normal(size=2000)
mouth = 0.9 * bridge + 0.8 * south + generator.normal(size=2000)
data = pd.DataFrame(
    {"north": north, "east": east, "south": south, "bridge": bridge, "mouth": mouth}
)

problem = cd.Problem(
    data,
    lags=1,
    objective=cd.GaussianLikelihood() + cd.EdgeCount(),
    constraints=[cd.NonNegative(), cd.MaxEffects(1)],
)
result = problem.solve()

print(result.status)
print(result.edges().to_string(index=False))
