"""Mass-conservative reduced order models of an osmotic cell. Importing this needs NumPy alone."""

from typing import TYPE_CHECKING, Any

from osmoscale.errors import FormatError, InputError, OsmoscaleError, OsmoscaleWarning, SolveError
from osmoscale.version import VERSION

if TYPE_CHECKING:
    from osmoscale.api import full_order_model, train, validate
    from osmoscale.fitting.api import fit
    from osmoscale.online.reduced_model import ReducedModel, load_rom
    from osmoscale.online.solution import Solution
    from osmoscale.surrogates.surrogate import load_surrogate

__version__ = VERSION
__all__ = [
    "FormatError",
    "InputError",
    "OsmoscaleError",
    "OsmoscaleWarning",
    "ReducedModel",
    "Solution",
    "SolveError",
    "fit",
    "full_order_model",
    "load_rom",
    "load_surrogate",
    "train",
    "validate",
]
# The module of each name that is loaded on first use, so that the engine comes without the osmosis packages.
_LAZY_MODULES = {
    "full_order_model": "api",
    "train": "api",
    "validate": "api",
    "fit": "fitting.api",
    "load_rom": "online.reduced_model",
    "load_surrogate": "surrogates.surrogate",
    "ReducedModel": "online.reduced_model",
    "Solution": "online.solution",
}


def __getattr__(name: str) -> Any:
    """Import a public name when it is asked for."""
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module 'osmoscale' has no attribute {name!r}")
    module = __import__(f"osmoscale.{_LAZY_MODULES[name]}", fromlist=[name])
    return getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
