"""One module for each kind of space of potentials."""

from stabjax.inversion.spaces.base import Space
from stabjax.inversion.spaces.global_model import GlobalSpace
from stabjax.inversion.spaces.layers import LayerSpace
from stabjax.inversion.spaces.published import PublishedSpace
from stabjax.inversion.spaces.smooth import SmoothSpace
from stabjax.inversion.spaces.spline import SplineSpace
from stabjax.inversion.spaces.tabulated import TabulatedSpace
from stabjax.inversion.spaces.woods_saxon import WoodsSaxonSpace

KINDS: list[type[Space]] = [
    LayerSpace,
    SmoothSpace,
    WoodsSaxonSpace,
    GlobalSpace,
    PublishedSpace,
    SplineSpace,
    TabulatedSpace,
]
