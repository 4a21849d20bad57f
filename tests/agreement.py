"""Monte Carlo errors for tolerances. They grow as mixing worsens, so each comes with a floor on the effective draws."""

from svjax import diagnostics

FEWEST_EFFECTIVE = 100


def mcse(draws):
    assert diagnostics.ess_bulk(draws) >= FEWEST_EFFECTIVE
    return diagnostics.mcse(draws)


def errors_of(summary):
    assert summary["ess_bulk"].min() >= FEWEST_EFFECTIVE, summary
    return summary["mcse"]
