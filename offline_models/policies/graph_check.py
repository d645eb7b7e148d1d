"""A model may come from a stranger, so its graph may hold only what our exporter writes.

The graph is read as bare protobuf fields, which spares the daemon the memory of importing onnx.
"""

from google.protobuf.empty_pb2 import Empty
from google.protobuf.unknown_fields import UnknownFieldSet

_OPERATORS = {
    b"Add",
    b"Concat",
    b"Flatten",
    b"Gather",
    b"Identity",
    b"MatMul",
    b"Mul",
    b"Relu",
    b"Unsqueeze",
}
# Field numbers in onnx.proto: those that are allowed in each message, and those that are followed.
_MODEL_FIELDS, _GRAPH = {1, 2, 3, 4, 5, 6, 7, 8, 14}, 7
_GRAPH_FIELDS, _NODE, _INITIALIZER = {1, 2, 5, 10, 11, 12, 13}, 1, 5
_NODE_FIELDS, _OPERATOR, _ATTRIBUTE = {1, 2, 3, 4, 5, 6}, 4, 5
_ATTRIBUTE_FIELDS = {1, 3, 20}  # a named integer
_TENSOR_FIELDS = {1, 2, 4, 7, 8, 9}  # not those that name another file


def _fields(message: bytes, allowed: set[int], problem: str) -> dict[int, list[bytes]]:
    found: dict[int, list[bytes]] = {number: [] for number in allowed}
    for field in UnknownFieldSet(Empty.FromString(message)):  # type: ignore[attr-defined]
        if field.field_number not in allowed:
            raise ValueError(problem)
        found[field.field_number].append(field.data)
    return found


def check_graph(model: bytes) -> None:
    """Raises ValueError for loops, custom code, and weights in other files."""
    foreign = "it holds more than a plain network"
    for graph in _fields(model, _MODEL_FIELDS, foreign)[_GRAPH]:
        parts = _fields(graph, _GRAPH_FIELDS, foreign)
        for tensor in parts[_INITIALIZER]:
            _fields(tensor, _TENSOR_FIELDS, "it refers to other files")
        for node in (_fields(node, _NODE_FIELDS, foreign) for node in parts[_NODE]):
            if not _OPERATORS.issuperset(node[_OPERATOR]):
                raise ValueError(foreign)
            for attribute in node[_ATTRIBUTE]:
                _fields(attribute, _ATTRIBUTE_FIELDS, foreign)
