import numpy as np
import pytest
from scipy import stats

import stabjax as sj
from stabjax.inversion.solution import Family, NoiseLevel


@pytest.fixture(scope="session")
def solved():
    """The Solution of a problem whose minima are known, which spares compiling a search."""

    def build(problem, minima):
        objective = problem.objective(sj.IRRS())
        names, has_errors = objective.domain.names, objective.has_errors
        costs = [float(objective.cost(np.array(point, float))) for point in minima]
        families = tuple(
            Family(dict(zip(names, point, strict=True)), 0.0, cost, (), valley=None)
            for point, cost in zip(minima, costs, strict=True)
        )
        freedom = int(objective.significance.freedom)
        variance = 1.0 if has_errors else costs[0] / freedom
        allowance = variance * stats.chi2.ppf(0.95, len(names))
        source = "errors" if has_errors else "residuals"
        return sj.Solution(
            status=sj.Status.UNSTABLE,
            settings=sj.IRRS(),
            parameters=families[0].parameters,
            families=families,
            freedom=freedom,
            noise=NoiseLevel(source, variance**0.5, costs[0], allowance),
            history=None,
            problem=problem,
        )

    return build
