"""Results in the formats 1 and 2, which every release must still open."""

import copy

from stabjax.files.results.document import FORMAT_VERSION
from stabjax.files.results.node import Document, Node

# Format 1 knew neither relativity nor exchange. It always holds its Coulomb radius and its grid.
_COLLISION = {"relativistic": False, "identical": False, "spin": None}
_NEW_IN_2 = {"notes": [], "added_error": 0.0, "posterior": None, "spin_orbit_band": None}
# A family without errors or derived values computes them when they are first read.
_FAMILY = {"covariance": None, "derived": None, "spin_orbit_curve": None}
_NEW_IN_3 = {"error_model": None, "prior": None, "without_prior": None}


def migrated(document: Document) -> Document:
    """The same result, or posterior, in the present format."""
    if document["format_version"] == 1 and not is_posterior(document):
        document = _from_format_1(document)
    return document if document["format_version"] == FORMAT_VERSION else _from_format_2(document)


def is_posterior(document: Document) -> bool:
    return document.keys() == {"format_version", "posterior"}


def _from_format_1(document: Document) -> Document:
    """The same result in format 2."""
    node = Node(copy.deepcopy(_NEW_IN_2 | document | {"format_version": 2}))
    for family in node["families"].rows():
        family.fill(_FAMILY)
    for data in node["data"].rows():
        data["collision"].optional(Node.fill, _COLLISION)
    return node.value


def _from_format_2(document: Document) -> Document:
    """The same in format 3, which added the error model and the prior."""
    node = Node(copy.deepcopy(document | {"format_version": 3}))
    node["posterior"].optional(Node.fill, {"derived": {}})
    if "families" in document:
        node.fill(_NEW_IN_3)
        for family in node["families"].rows():
            family.fill({"excluded_by_prior": False})
    return node.value
