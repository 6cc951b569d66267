"""Teaches ``torch.compile`` before torch 2.14 the operator ``@`` of a user's class.

Once the package requires torch 2.14, delete this file, its call in motor.py and its test.
"""

import sys
from typing import TYPE_CHECKING

import torch

if TYPE_CHECKING:
    from torch._dynamo.symbolic_convert import InstructionTranslator
    from torch._dynamo.variables import VariableTracker


def compile_matmul(cls: type) -> None:
    """Let ``torch.compile`` follow ``a @ b`` into ``cls.__matmul__``, as it does from torch 2.14.

    Importing the compiler takes seconds, so the missing rule is added when something else does.
    """

    def rule(
        self: object, tx: "InstructionTranslator", a: "VariableTracker", b: "VariableTracker"
    ) -> "VariableTracker | None":
        return a.call_method(tx, "__matmul__", [b], {}) if a.python_type() is cls else None

    def teach() -> bool:
        module = sys.modules.get("torch._dynamo.variables.builtin")
        rules = getattr(module, "BuiltinVariable", None)
        if rules is not None and not hasattr(rules, "call_matmul"):
            rules.call_matmul = rules.call_imatmul = rule
        return rules is not None

    class Watcher:
        """An import hook that finds no module.

        It only detects that the compiler is being imported.
        """

        def find_spec(self, name: str, *_: object) -> None:
            if name.startswith("torch._dynamo") and teach():
                # The list is replaced, not changed, because the running import iterates over it.
                sys.meta_path = [finder for finder in sys.meta_path if finder is not self]

    if torch.__version__ < "2.14" and not teach():
        sys.meta_path.insert(0, Watcher())
