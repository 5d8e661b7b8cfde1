"""What a reader should know of a posterior whose draws are sound."""

import numpy as np

from stabjax.analysis.posterior.mixture import Values
from stabjax.analysis.posterior.modes import Floors, distances
from stabjax.analysis.posterior.target import Target
from stabjax.inversion.solution import Solution
from stabjax.uncertainty.families import distances_and_norms
from stabjax.uncertainty.verdict import AT_A_BOUND, POOR_FIT, Status

# A share of the posterior that would show in the families' weights.
_NOTICEABLE = 0.02
# The verdict's profiles stop a little short of the ends of a valley.
_BEYOND = 1.25
# A factor on the errors that shows in two digits.
_TOO_NARROW = 1.05


def remarks(result: Solution, target: Target, floors: Floors, shares: Values) -> tuple[str, ...]:
    """`shares` are the parts of the posterior that descend to each of `floors`."""
    noise, notes = result.noise, []
    assert noise is not None
    if noise.source == "residuals":
        notes.append(
            "The data has no errors, so the level of its noise was integrated out. Compare the "
            "evidence only with that of another model of the same data."
        )
    elif POOR_FIT in result.caveats and noise.level < _TOO_NARROW:  # an added error hides it
        notes.append("The fit is poor, so the whole posterior may be far from the truth.")
    elif POOR_FIT in result.caveats:
        notes.append(
            f"The fit is poor, and the posterior takes the errors as stated, so it is about "
            f"{noise.level:.2g} times too narrow and its weights are too sure. Add to the errors."
        )
    if AT_A_BOUND in result.caveats:
        notes.append("The best fit presses on a bound, so the box shapes the posterior.")
    if result.status == Status.EXHAUSTED:
        notes.append("The search did not settle, and a valley that it missed may be missing here.")

    def place(n: int) -> str:
        values = zip(result.parameters, target.prior.point(floors.points[n]), strict=True)
        return ", ".join(f"{name} = {value:.4g}" for name, value in values)

    lowest = int(np.argmin(floors.costs))
    if floors.costs[lowest] < noise.cost - noise.level**2:
        notes.append(
            f"Sampling found a better fit than the search, with {floors.costs[lowest]:.4g} for "
            f"{noise.cost:.4g} as its sum of squares: {place(lowest)}. Search again."
        )
    # A floor is in no family if it fits too badly, or lies beyond all that the verdict reached.
    size = distances_and_norms(target.prior.domain, result.point[None], result.point[None])[1][0]
    reach = _BEYOND * result.uncertainty * size
    stray = floors.costs > noise.cost + noise.allowance
    stray |= distances(target, floors.points, floors.points[:1])[:, 0] > reach
    if shares @ stray > _NOTICEABLE:
        notes.append(
            f"About {shares @ stray:.0%} of the posterior lies in valleys that are not among the "
            f"families, as around {place(int(np.argmax(shares * stray)))}. Each is counted with "
            "the family nearest to it."
        )
    return tuple(notes)
