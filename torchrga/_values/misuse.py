"""Errors for users who take a constructor of Motor for an attribute, as in motor.translation."""

from collections.abc import Callable
from typing import NoReturn


def mark_as_constructor(cls: type, name: str, hint: str) -> None:
    """Make the class method ``name`` raise an error with ``hint`` when it is used as a value."""
    setattr(cls, name, _Constructor(vars(cls)[name].__func__, hint))


class _Constructor(classmethod):
    def __init__(self, function: Callable[..., object], hint: str) -> None:
        super().__init__(function)
        self._message = (
            f"motor.{function.__name__} is a constructor, and no part of a motor. {hint}"
        )

    def __get__(self, instance: object, kind: type | None = None) -> Callable[..., object]:
        method = super().__get__(instance, kind)
        return method if instance is None else _OnlyCallable(method, self._message)


class _OnlyCallable:
    """Forwards a call with arguments to the method. Every other use raises the message."""

    def __init__(self, method: Callable[..., object], message: str) -> None:
        self.__wrapped__ = method
        self.__doc__ = method.__doc__
        self._message = message

    def __call__(self, *args: object, **kwargs: object) -> object:
        if not args and not kwargs:
            self._refuse()
        return self.__wrapped__(*args, **kwargs)

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(name if name.startswith("_") else self._message)

    def __repr__(self) -> str:
        return f"<{self._message}>"

    def _refuse(self, *_: object) -> NoReturn:
        raise TypeError(self._message)

    __getitem__ = __add__ = __radd__ = __sub__ = __rsub__ = _refuse
    __mul__ = __rmul__ = __matmul__ = __rmatmul__ = _refuse
