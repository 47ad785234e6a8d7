"""Pairs of functions that turn a value into a part of a document and back.

A document is made of dicts, lists, scalars and NumPy arrays.
"""

from collections.abc import Callable
from typing import Any, NamedTuple


class Codec(NamedTuple):
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


PLAIN = Codec(lambda value: value, lambda node: node)


def optional(codec: Codec) -> Codec:
    return Codec(
        lambda value: None if value is None else codec.write(value),
        lambda node: None if node is None else codec.read(node),
    )


def each(codec: Codec = PLAIN, collect: Callable[[Any], Any] = list) -> Codec:
    """A list in the document; in the code, whatever `collect` makes."""
    return Codec(lambda items: [codec.write(item) for item in items], lambda nodes: collect(map(codec.read, nodes)))


def named(codec: Codec = PLAIN) -> Codec:
    """A mapping whose keys are the user's, as a list of pairs: they cannot be mistaken for the format's own."""
    return Codec(
        lambda values: [[name, codec.write(value)] for name, value in values.items()],
        lambda pairs: {name: codec.read(node) for name, node in pairs},
    )


def choice(**values: Any) -> Codec:
    """One of a few values, by its name in the format."""
    return Codec({value: name for name, value in values.items()}.__getitem__, values.__getitem__)


class Default(NamedTuple):
    """An attribute whose key a document may lack. It then has its default."""

    name: str
    codec: Codec = PLAIN


def record(cls: Callable[..., Any], **fields: str | tuple[str, Codec]) -> Codec:
    """An object. Each keyword is a key of the format, and gives the attribute behind it, with its codec if any."""
    parts = {key: (field, PLAIN) if isinstance(field, str) else field for key, field in fields.items()}

    def read(node: Any) -> Any:
        present = (key for key, part in parts.items() if key in node or not isinstance(part, Default))
        return cls(**{parts[key][0]: parts[key][1].read(node[key]) for key in present})

    return Codec(lambda value: {key: codec.write(getattr(value, name)) for key, (name, codec) in parts.items()}, read)


def flattened(cls: Callable[..., Any], **parts: Codec) -> Codec:
    """An object whose attributes each write some keys of one node."""
    return Codec(
        lambda value: {
            key: node for name, part in parts.items() for key, node in part.write(getattr(value, name)).items()
        },
        lambda node: cls(**{name: part.read(node) for name, part in parts.items()}),
    )


def variants(**options: tuple[type, Codec]) -> Codec:
    """An object of one of several classes. The key "type" says which."""

    def write(value: Any) -> Any:
        name = next(name for name, (cls, _) in options.items() if isinstance(value, cls))
        return {"type": name, **options[name][1].write(value)}

    return Codec(write, lambda node: options[node["type"]][1].read(node))


def tuple_of(**parts: Codec) -> Codec:
    """A tuple, each of whose entries has a key."""
    return Codec(
        lambda values: {key: codec.write(value) for (key, codec), value in zip(parts.items(), values, strict=True)},
        lambda node: tuple(codec.read(node[key]) for key, codec in parts.items()),
    )
