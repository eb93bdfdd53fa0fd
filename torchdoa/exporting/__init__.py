"""Networks as ``.pt2`` and ONNX files, which run without this library."""

from torchdoa.exporting._export import export

__all__ = ["export"]
