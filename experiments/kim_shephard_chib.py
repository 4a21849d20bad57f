"""Kim, Shephard and Chib (1998): the basic model on sterling-dollar returns, 1981-1985.

Pass their 945 returns, which R's fanplot package has as `svpdx`. Without a file, that many days are simulated at
their estimates.
"""

import math

import numpy as np
import pandas as pd
from common import markdown, parser_with_file

import svjax

PUBLISHED = pd.Series({"phi": 0.97779, "sigma": 0.15850, "beta": 0.64733})
RUNS = {
    "their mixture sampler, reweighted": (10, svjax.samplers.Mixture(components=7, exact=False)),
    "the default sampler": (10, None),
    "the same, with mu ~ N(0, 1)": (1, None),
}


def main() -> None:
    options = parser_with_file(__doc__, "a simulated series").parse_args()
    if options.file:
        y = svjax.read_returns(options.file, options.column)
    else:
        print("The series is simulated at the published estimates.")
        truth = {"mu": 2 * math.log(PUBLISHED["beta"]), **PUBLISHED[["phi", "sigma"]]}
        y = svjax.SV().simulate(truth, n=945).y
    rows = {"published": PUBLISHED}
    for name, (variance, sampler) in RUNS.items():
        model = svjax.SV(priors="omori").with_priors(mu=svjax.priors.Normal(0, variance**0.5))
        fit = svjax.fit(model, y - y.mean(), sampler=sampler, draws=4000)
        draws = {**fit.draws, "beta": np.exp(fit.draws["mu"] / 2)}
        rows[name] = {key: np.average(draws[key], weights=fit.weights) for key in PUBLISHED.index}
        rows[name] |= {f"sd of {key}": draws[key].std() for key in PUBLISHED.index}
    print(markdown(pd.DataFrame(map(dict, rows.values()), list(rows))))


if __name__ == "__main__":
    main()
