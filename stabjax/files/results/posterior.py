"""A `Posterior` as plain lists and dictionaries, and back."""

from collections.abc import Sequence

import numpy as np

from stabjax.files.results.node import Node
from stabjax.files.results.values import Document, write_array
from stabjax.inversion.posterior import Posterior

_NUMBERS = ("log_evidence", "log_evidence_error", "ess")
_LARGEST_DRAW = 1e150  # whose square is still finite


def write_posterior(posterior: Posterior) -> Document:
    return {
        "family_weights": write_array(posterior.family_weights),
        **{name: write_array(getattr(posterior, name)) for name in (*_NUMBERS, "pareto_k")},
        "evaluations": int(posterior.evaluations),
        "method": posterior.method,
        "prior": posterior.prior,
        "doubts": list(posterior.doubts),
        "notes": list(posterior.notes),
        "samples": {name: write_array(draws) for name, draws in posterior.samples.items()},
        "family": write_array(posterior.family),
        "chi2": write_array(posterior.chi2),
    }


def read_posterior(
    node: Node, names: Sequence[str] | None = None, families: int | None = None
) -> Posterior:
    """`names` and `families` are those of the result that it belongs to, if any."""
    weights, family = node["family_weights"].array(families), node["family"].array(None)
    node["family_weights"].require((weights >= 0) & (weights <= 1 + 1e-9), "must be from 0 to 1")
    node["family"].require(len(family), "is empty")
    node["family"].require(np.isin(family, np.arange(len(weights))), "must count the families")
    samples = {name: one.array(len(family)) for name, one in node["samples"].items(names).items()}
    node["samples"].require(bool(samples), "is empty")
    for name, draws in samples.items():
        node["samples"][name].require(np.abs(draws) < _LARGEST_DRAW, "is out of range")
    return Posterior(
        samples=samples,
        family=family.astype(int),
        chi2=node["chi2"].array(len(family), finite=False),
        family_weights=weights,
        **{name: node[name].real() for name in _NUMBERS},  # type: ignore[arg-type]
        pareto_k=node["pareto_k"].optional(Node.real),
        evaluations=node["evaluations"].count(),
        method=node["method"].text(),
        prior=node["prior"].text(),
        doubts=node["doubts"].texts(),
        notes=node["notes"].texts(),
    )
