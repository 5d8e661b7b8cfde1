"""The reports of results. They read what was found, and solve nothing."""

from stabjax.analysis.bench.study import Study
from stabjax.base.page import Section
from stabjax.inversion.batch import Results
from stabjax.inversion.driver import State
from stabjax.inversion.result import Result
from stabjax.inversion.solution import Solution
from stabjax.report.brief import short_report
from stabjax.report.global_fit import GlobalReport
from stabjax.report.result import PotentialReport
from stabjax.report.solution import Report
from stabjax.report.summaries import of_a_batch, of_a_search, of_a_study


def of_a_solution(solution: Solution) -> Report:
    if not isinstance(solution, Result):
        return Report(solution)
    return (GlobalReport if solution.is_large else PotentialReport)(solution)


def sections(found: Solution | Results | State | Study, in_a_notebook: bool) -> list[Section]:
    if isinstance(found, Solution):
        return short_report(of_a_solution(found))
    if isinstance(found, Results):
        return of_a_batch(found, with_rows=in_a_notebook)
    return of_a_search(found) if isinstance(found, State) else of_a_study(found)
