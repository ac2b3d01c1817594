"""Former names of modules, which programs import and pickles hold."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: Each module that defined a public name in some release, and where that is now.
MOVED = {
    "jaxpmr._checking": "jaxpmr.checks.tracing",
    "jaxpmr.fitting.cautions": "jaxpmr.reporting.cautions",
    "jaxpmr.fitting.training": "jaxpmr.inputs.training",
    "jaxpmr.models.linalg": "jaxpmr.support.linalg",
    "jaxpmr.multitask": "jaxpmr.reduced_rank_regression",
    "jaxpmr.multitask.fit": "jaxpmr.reduced_rank_regression.fit",
    "jaxpmr.multitask.results": "jaxpmr.reduced_rank_regression.results",
    "jaxpmr.multitask.select": "jaxpmr.reduced_rank_regression.select",
    "jaxpmr.penalties.check": "jaxpmr.checks.penalty",
}


class _Importer:
    """Answers an import of a former name with the module of today."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def keep_old_names() -> None:
    """Let the former names be imported. Nothing is loaded until one is."""
    sys.meta_path.insert(0, _Importer())
