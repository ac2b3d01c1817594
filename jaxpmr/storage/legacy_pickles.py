"""The migration for pickles of d54dede and earlier, which name the modules of their time."""

import functools
import importlib
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import ModuleType
from typing import Any

from jaxpmr import families
from jaxpmr.families import Family, common, counts, glm, labels, robust
from jaxpmr.results.base import Remarked
from jaxpmr.results.remarks import from_stored
from jaxpmr.storage.former_names import MOVED_EARLIER, MOVED_SINCE_D54DEDE
from jaxpmr.storage.nodes import is_built_in_family, rebuilt_family

_lock, _migration, _open_blocks = threading.Lock(), ExitStack(), set[object]()


@contextmanager
def old_pickles() -> Iterator[None]:
    """Within this block, ``pickle`` and ``joblib`` open what jaxpmr 0.2.0 and earlier wrote.

    Pickle the object again afterwards, and it opens without the block::

        with pmr.old_pickles():
            model = joblib.load("pipeline.joblib")
        joblib.dump(model, "pipeline.joblib")
    """
    block = object()
    try:
        with _lock:
            _open_blocks.add(block)
            if len(_open_blocks) == 1:
                _offer_former_names(_migration)
        yield
    finally:
        with _lock:
            _open_blocks.remove(block)
            if not _open_blocks:
                _migration.close()


def _offer_former_names(undo: ExitStack) -> None:
    """Add stand-ins for the modules that have moved, and the methods that convert old states."""
    for then, now in (MOVED_SINCE_D54DEDE | MOVED_EARLIER).items():
        stand_in = sys.modules[f"jaxpmr.{then}"] = ModuleType(f"jaxpmr.{then}")
        vars(stand_in)["__getattr__"] = functools.partial(_attribute_of, now)
        undo.callback(sys.modules.pop, stand_in.__name__)
    for owner, name, value in [
        (families, "__getattr__", _family_function),
        (Family, "__setstate__", _set_family_state),
        (Remarked, "__setstate__", _set_result_state),
    ]:
        setattr(owner, name, value)
        undo.callback(delattr, owner, name)


def _attribute_of(module: str, name: str) -> Any:
    if name.startswith("__"):  # such as __file__, which inspect asks of every module
        raise AttributeError(name)
    return getattr(importlib.import_module(f"jaxpmr.{module}"), name)


def _family_function(name: str) -> Any:
    """One of the private functions of ed96bfe's single module of families."""
    for module in (glm, counts, robust, labels, common) if name.startswith("_") else ():
        if found := vars(module).get(name) or (module is common and vars(module).get(name[1:])):
            return found
    raise AttributeError(f"module 'jaxpmr.families' has no attribute {name!r}")


def _set_family_state(family: Family, state: dict[str, Any]) -> None:
    """ed96bfe's families had fewer fields. A built-in one gains today's, as it does from a file."""
    if "learn" not in state:
        new = Family(**state)
        if is_built_in_family(new):
            options = {"dispersion": new.dispersion}
            new = rebuilt_family(families.BUILT_IN[new.name](), new.params, new.n_outputs, options)
        state = vars(new)
    vars(family).update(state)


def _set_result_state(result: Remarked, state: dict[str, Any]) -> None:
    """69c4c91 held a result's remarks as an array of bytes."""
    if not isinstance(remarks := state.get("remarks", ()), tuple):
        remarks = from_stored(remarks)
    vars(result).update(state, remarks=remarks)
