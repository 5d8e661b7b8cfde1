"""An error model and a prior as plain lists and dictionaries, and back."""

from collections.abc import Sequence

import numpy as np

from stabjax.files.results.node import Document, Node, write_array
from stabjax.inversion.data.base import Data
from stabjax.inversion.errors.model import ErrorModel, SetErrors
from stabjax.inversion.priors.marginals import MOMENTS, Marginal, Prior
from stabjax.inversion.spaces.base import Space

_SIZES = ("scatter", "defect", "pivot", "growth", "length")
_LARGEST = 1e100  # whose square is still finite
_STEEPEST_GROWTH = 20


def write_error_model(model: ErrorModel) -> list[Document]:
    return [
        {name: write_array(getattr(one, name)) for name in ("scale", "scale_error", *_SIZES)}
        | {"outliers": [{"point": point, "miss": miss} for point, miss in one.outliers.items()]}
        for one in model
    ]


def read_error_model(node: Node, data: Sequence[Data]) -> ErrorModel:
    return tuple(map(_read_errors, node.rows(len(data)), data))


def _read_errors(node: Node, data: Data) -> SetErrors:
    sizes = {name: node[name].number() for name in _SIZES}
    outliers = {
        row["point"].count(0, len(data.observed) - 1): row["miss"].number()
        for row in node["outliers"].rows()
    }
    scale_error = node["scale_error"].optional(Node.real)
    node.require(np.abs([*sizes.values(), *outliers.values()]) < _LARGEST, "is out of range")
    node["growth"].require(abs(sizes["growth"]) < _STEEPEST_GROWTH, "is out of range")
    node["pivot"].require(0 < sizes["pivot"] <= 180, "must be an angle")
    for name in ("scatter", "length"):
        node[name].require(sizes[name] > 1 / _LARGEST, "must be positive")
    node["scale_error"].require(
        scale_error is None or scale_error > 1 / _LARGEST, "must be positive"
    )
    scale = node["scale"].optional(Node.number)
    return SetErrors(scale=scale, scale_error=scale_error, outliers=outliers, **sizes)


def write_prior(prior: Prior) -> Document:
    marginals = {
        name: {field: write_array(array) for field, array in vars(one).items()}
        for name, one in prior.marginals.items()
    }
    return {"source": prior.source, "pairs": prior.pairs, "marginals": marginals}


def read_prior(node: Node, space: Space) -> Prior:
    marginals = {name: _read_marginal(one) for name, one in node["marginals"].items().items()}
    names = {*space.names, *MOMENTS}
    node["marginals"].require(bool(marginals) and marginals.keys() <= names, "must name values")
    node["pairs"].require(node["pairs"].number() > 0, "must be positive")
    return Prior(marginals, node["source"].text(), node["pairs"].number())


def _read_marginal(node: Node) -> Marginal:
    values = node["values"].array(None)
    deviates, support = node["deviates"].array(len(values)), node["support"].array(2, finite=False)
    ends = np.where(np.isinf(support), 0.0, support)
    node.require(np.abs([*values, *deviates, *ends]) < _LARGEST, "is out of range")
    node["values"].require(len(values) > 1 and np.all(np.diff(values) > 0), "must rise")
    node["support"].require(support[0] < support[1], "must give the least value first")
    return Marginal(values, deviates, support)
