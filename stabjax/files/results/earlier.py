"""Results in the formats 1 and 2, which every release must still open."""

import copy
import hashlib
import json
from collections.abc import Sequence
from typing import Any

from stabjax.files.results import inputs
from stabjax.files.results.document import FORMAT_VERSION
from stabjax.files.results.node import Document, Node
from stabjax.inversion.data.base import Data
from stabjax.inversion.spaces.base import Space
from stabjax.search.settings import IRRS

# Format 1 knew neither relativity nor exchange. It always holds its Coulomb radius and its grid.
_COLLISION = {"relativistic": False, "identical": False, "spin": None}
_NEW_IN_2 = {"notes": [], "added_error": 0.0, "posterior": None, "spin_orbit_band": None}
# A family without errors or derived values computes them when they are first read.
_FAMILY = {"covariance": None, "derived": None, "spin_orbit_curve": None}
# What a release works out for itself, and so may differ between two of them for one command.
_WORKED_OUT = {"projectile_mass", "target_mass", "reduced_mass", "k", "eta", "energy_scale"}
_WORKED_OUT |= {"area_scale", "extent"}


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


def is_same_run(
    document: Document,
    data: Sequence[Data],
    space: Space,
    settings: IRRS,
    seed: int,
    chooses_layers: bool,
) -> bool:
    """Whether a batch's result in format 1 has the fingerprint that this run would have had."""
    if document["format_version"] != 1 or space.has_spin_orbit or any(map(_is_new, data)):
        return False
    run = [[inputs.write_data(one) for one in data], inputs.write_space(space)]
    run.append(inputs.write_settings(settings))
    numbers, *search = _as_then(run, [document.get(key) for key in ("data", "space", "settings")])
    content = [[one | {"source": ""} for one in numbers], *search, seed, chooses_layers]
    digest = hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
    return digest == document.get("fingerprint")


def _is_new(data: Data) -> bool:
    """Whether it has physics that format 1 had no key for."""
    collision = data.collision
    has_j = getattr(data, "j", None) is not None
    return has_j or bool(collision and (collision.relativistic or collision.exchange))


def _as_then(new: object, old: object, name: str = "") -> Any:
    """`new` with only the keys of `old`, and with what the old release worked out for itself."""
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return [_as_then(*pair) for pair in zip(new, old, strict=True)]
    if not isinstance(new, dict) or not isinstance(old, dict) or name == "parameters":
        return new
    is_bare = "collision" in new and new["collision"] is None  # then k was given
    return {
        key: old[key] if key in _WORKED_OUT and not is_bare else _as_then(new.get(key), value, key)
        for key, value in old.items()
    }


# Format 2 had no error model and no prior.

_NEW_IN_3 = {"error_model": None, "prior": None, "without_prior": None}


def _from_format_2(document: Document) -> Document:
    """The same in format 3."""
    node = Node(copy.deepcopy(document | {"format_version": 3}))
    node["posterior"].optional(Node.fill, {"derived": {}})
    if "families" in document:
        node.fill(_NEW_IN_3)
        for family in node["families"].rows():
            family.fill({"excluded_by_prior": False})
    return node.value
