"""A dry run of the pickle in a file, which refuses what would cost far more than the file holds.

``weights_only=True`` keeps a pickle from running code. It still lets a few bytes call
``bytearray(2**40)``, or hash a tuple that holds another twice, at each of fifty levels.
"""

import math
import pickletools
from dataclasses import dataclass
from typing import Any

import torch

from torchdoa.io import Refusal

# With all that it shares written out, a pickle may have this many values, and so many more a byte.
_FREE_VALUES, _VALUES_PER_BYTE = 2**20, 100
# Python cannot write a deeper one, and hashing a far deeper one overflows the C stack.
_DEEPEST = 2000
# So many characters count as one value.
_CHARACTERS = 100

_ATOMS = {"NONE", "NEWTRUE", "NEWFALSE", "BININT", "BININT1", "BININT2", "LONG1", "BINFLOAT"}
_EMPTY = {"EMPTY_TUPLE": "tuple", "EMPTY_LIST": "list", "EMPTY_DICT": "dict"}
# How many values an instruction takes off the stack. None is all since the last mark.
_TUPLES = {"TUPLE": None, "TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3}
_ADDITIONS = {"APPENDS": None, "APPEND": 1, "SETITEMS": None, "SETITEM": 2, "BUILD": 1}

_VIEW = "storage atom tuple tuple "
# The calls that torch.save writes: the kind that each gives, and the kinds of its arguments.
_CALLS = {
    "collections OrderedDict": ("dict", [""]),
    "collections Counter": ("object", ["dict"]),
    "__builtin__ set": ("object", ["list"]),
    "__builtin__ complex": ("object", ["atom atom"]),
    "__builtin__ bytearray": ("object", ["", "bytes"]),
    "_codecs encode": ("bytes", ["text text"]),
    "torch Size": ("tuple", ["tuple"]),
    "torch device": ("object", ["text", "text atom"]),
    "torch.serialization _get_layout": ("object", ["text"]),
    "torch._utils _rebuild_tensor_v2": ("tensor", [_VIEW + "atom dict", _VIEW + "atom dict dict"]),
    "torch._utils _rebuild_tensor_v3": (
        "tensor",
        [_VIEW + "atom dict name", _VIEW + "atom dict name dict"],
    ),
    "torch._utils _rebuild_qtensor": ("tensor", [_VIEW + "tuple atom dict"]),
    "torch._utils _rebuild_parameter": ("tensor", ["tensor atom dict"]),
    "torch._utils _rebuild_sparse_tensor": ("tensor", ["object tuple"]),
    "torch._utils _rebuild_nested_tensor": ("tensor", ["tensor tensor tensor tensor"]),
}
_WITH_TYPE = "torch._tensor _rebuild_from_type_v2"


@dataclass(slots=True)
class _Value:
    """What stands on the stack in place of an object."""

    kind: str
    content: Any = None  # a number, a text, a name, or the items of a tuple
    size: int = 1
    depth: int = 0
    shared: bool = False


def check_pickle(pickled: bytes, file_bytes: int) -> None:
    """Refuse a pickle that ``torch.save`` would not write into a file of that size."""
    _DryRun(file_bytes).run(pickled)


def foreign() -> Refusal:
    return Refusal("it is not a torchdoa solver; name a file from td.save or from a training run")


def corrupt(cause: str) -> Refusal:
    return Refusal(f"it is corrupt: {cause}; save it again")


class _DryRun:
    def __init__(self, file_bytes: int) -> None:
        self._file_bytes = file_bytes
        self._stacks: list[list[_Value]] = [[]]
        # What the program has itself told torch to trust, such as a subclass of Tensor.
        trusted = {
            " ".join(entry[1].rsplit(".", 1))
            if isinstance(entry, tuple)
            else f"{entry.__module__} {entry.__qualname__}"
            for entry in torch.serialization.get_safe_globals()
        }
        self._trusted = {name for name in trusted if not name.startswith("torch.distributed")}

    def run(self, pickled: bytes) -> None:
        memo: dict[Any, _Value] = {}
        allowance = _FREE_VALUES + _VALUES_PER_BYTE * len(pickled)
        for opcode, argument, _ in pickletools.genops(pickled):
            if opcode.name in ("BINPUT", "LONG_BINPUT"):
                memo[argument] = self._stacks[-1][-1]
            elif opcode.name in ("BINGET", "LONG_BINGET"):
                value = memo[argument]
                value.shared = True
                self._stacks[-1].append(value)
                if (allowance := allowance - value.size) < 0:
                    raise corrupt("it repeats its own parts far more often than its size allows")
            elif opcode.name == "MARK":
                self._stacks.append([])
            elif opcode.name not in ("PROTO", "STOP"):
                value = self._result(opcode.name, argument)
                self._stacks[-1].append(value)

    def _result(self, instruction: str, argument: Any) -> _Value:
        if instruction in _ATOMS:
            return _Value("atom", argument)
        if instruction == "BINUNICODE":
            return _Value("text", argument, size=1 + len(argument) // _CHARACTERS)
        if instruction in _EMPTY:
            return _Value(_EMPTY[instruction], ())
        if instruction == "GLOBAL":
            return self._named(argument)
        if instruction in _TUPLES:
            items = self._take(_TUPLES[instruction])
            return _holding(_Value("tuple", items), items)
        if instruction in _ADDITIONS:
            items, (target,) = self._take(_ADDITIONS[instruction]), self._take(1)
            # Only a cycle adds to what is shared already, and then the sizes would not hold.
            if target.shared:
                raise corrupt("a part of it holds itself")
            if target.kind not in ("list", "dict", "trusted"):
                raise foreign()
            # As an attribute, a function could stand in for a method of a tensor or a dictionary.
            if any(item.kind == "function" for item in items):
                raise foreign()
            return _holding(target, items)
        if instruction in ("REDUCE", "NEWOBJ"):
            function, arguments = self._take(2)
            if instruction == "NEWOBJ" and function.content not in self._trusted:
                raise foreign()
            return _holding(self._call(function, arguments), [arguments])
        if instruction == "BINPERSID":
            _, _, key, device, length = self._take(1)[0].content
            # torch ignores the case of a key, and would read one entry for each spelling.
            if (device.kind, length.kind) == ("text", "atom") and key.content.isdigit():
                self._check_length(length.content)
                return _Value("storage")
        raise foreign()

    def _take(self, count: int | None) -> list[_Value]:
        if count is None:
            return self._stacks.pop()
        return [self._stacks[-1].pop() for _ in range(count)][::-1]

    def _named(self, name: str) -> _Value:
        if name in _CALLS or name in self._trusted or name in (_WITH_TYPE, "torch Tensor"):
            return _Value("function", name)
        module, _, member = name.partition(" ")
        constant = isinstance(vars(torch).get(member), torch.dtype | torch.qscheme)
        storage = member.endswith("Storage") and module in ("torch", "torch.storage")
        if storage or (module == "torch" and constant):
            return _Value("name", name)
        raise foreign()

    def _call(self, function: _Value, arguments: _Value) -> _Value:
        if (function.kind, arguments.kind) != ("function", "tuple"):
            raise foreign()
        name, given = function.content, arguments.content
        if name == _WITH_TYPE:
            self._call(given[0], given[2])
            return _Value("tensor")
        if name in self._trusted:
            return _Value("trusted")
        kind, signatures = _CALLS.get(name, ("", []))
        if " ".join(item.kind for item in given) not in signatures:
            raise foreign()
        # A call copies its first argument, so sharing a large one would multiply it.
        copies = given and given[0].kind not in ("object", "tensor") and given[0].size > 1
        if copies and (given[0].shared or arguments.shared):
            raise foreign()
        if kind == "bytes" and given[1].content != "latin1":
            raise foreign()
        if given and given[0].kind == "storage":
            self._check_view(
                given[1].content, *([n.content for n in v.content] for v in given[2:4])
            )
        return _Value(kind, given[0].content if kind == "tuple" else None)

    def _check_view(self, offset: int, shape: list[int], strides: list[int]) -> None:
        if any(type(number) is not int for number in (offset, *shape, *strides)):
            raise foreign()
        if all(shape):
            self._check_length(math.prod(shape))
            self._check_length(
                offset + sum((n - 1) * s for n, s in zip(shape, strides, strict=True))
            )

    def _check_length(self, length: int) -> None:
        if not 0 <= length <= self._file_bytes:
            raise corrupt("a tensor is larger than the file")


def _holding(value: _Value, items: list[_Value]) -> _Value:
    for item in items:
        value.size += item.size
        value.depth = max(value.depth, item.depth + 1)
    if value.depth > _DEEPEST:
        raise corrupt(f"it is nested more than {_DEEPEST:,} levels deep")
    return value
