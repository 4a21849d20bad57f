"""The short names by which commands take several models."""

import argparse
from typing import Any

import svjax

# Each name's family and options.
NAMED: dict[str, tuple[str, dict[str, Any]]] = {
    **{
        "a" * leverage + "sv" + suffix: (
            "SV",
            {"leverage": leverage, "errors": suffix.lstrip("-") or "normal"},
        )
        for leverage in (False, True)
        for suffix in ("", "t", "ged", "-skew-t")
    },
    **{name: ("SV", {"dynamics": name, "leverage": True}) for name in ("superposition", "long-memory")},
    "switching": ("SV", {"dynamics": "switching"}),
    "jumps": ("SV", {"jumps": True, "leverage": True}),
    "correlated-jumps": ("SV", {"jumps": "correlated", "leverage": True}),
    "ar2": ("SV", {"dynamics": "ar", "order": 2, "leverage": True}),
    **{
        kind + suffix: ("GARCH", {"kind": kind, "errors": suffix[1:] or "normal"})
        for kind in ("garch", "gjr", "egarch")
        for suffix in ("", "-t", "-skew-t")
    },
    "msgarch": ("MSGARCH", {}),
}


def named_model(name: str, options: argparse.Namespace) -> Any:
    family, own = NAMED[name]
    return getattr(svjax, family)(**own, mean=options.mean or "zero", priors=options.priors)
