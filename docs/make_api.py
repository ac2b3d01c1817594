"""Write docs/api.md from the docstrings: ``python docs/make_api.py``."""

import importlib
import inspect
from pathlib import Path
from typing import Any

MODULES = [
    "",
    ".families",
    ".penalties",
    ".solvers",
    ".studies",
    ".datasets",
    ".sklearn",
    ".plot",
    ".tables",
]


def _signature(item: Any) -> str:
    """Parameters and defaults. Results are made by the library, so they show none."""
    is_result = hasattr(item, "summary") or (
        inspect.isclass(item) and issubclass(item, BaseException | int)
    )
    if is_result:
        return ""
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(item).parameters.values()
    ]
    shown = [
        p.replace(default=p.default.__name__) if inspect.isfunction(p.default) else p
        for p in parameters
    ]
    return str(inspect.Signature(shown))


def render() -> str:
    """The whole page."""
    parts = ["# API reference", "Generated from the docstrings by `python docs/make_api.py`."]
    for suffix in MODULES:
        module = importlib.import_module(f"jaxpmr{suffix}")
        parts.append(f"## {module.__name__}")
        for name in module.__all__:
            if callable(item := getattr(module, name)):
                text = (inspect.getdoc(item) or "").replace("``", "`")
                for role in (":func:", ":class:", ":mod:", ":meth:"):
                    text = text.replace(role, "")
                summary, _, details = text.partition("\n\n")
                body = f"{name}{_signature(item)}\n\n{details}".strip()
                parts += [f"### {name}", summary, f"```text\n{body}\n```"]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(render())
