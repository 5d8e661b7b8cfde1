"""Results and posteriors of format 2, which had no error model and no prior."""

import copy

from stabjax.files.results.node import Document, Node

_RESULT = {"error_model": None, "prior": None, "without_prior": None}


def migrate(document: Document) -> Document:
    """The same in format 3."""
    node = Node(copy.deepcopy(document | {"format_version": 3}))
    node["posterior"].optional(Node.fill, {"derived": {}})
    if "families" in document:
        node.fill(_RESULT)
        for family in node["families"].rows():
            family.fill({"excluded_by_prior": False})
    return node.value
