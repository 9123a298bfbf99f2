"""A pretended CUDA device. Its tensors lie in the host's memory, but fail where those on a real one would."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")
_MAY_MIX = ("to", "copy_", "new_tensor")


class Away(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl


def _device(value):
    return torch.device(value) if isinstance(value, torch.device) or value in ("cpu", "cuda") else None


class PretendedDevice(TorchFunctionMode):
    """It refuses mixed devices, `.numpy()`, and what deterministic mode refuses. It rounds products as TF32 does."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        away = any(isinstance(tensor, Away) for tensor in tensors)
        if name == "__get__" and away and function.__self__.__name__ in ("device", "is_cuda", "is_cpu"):
            return {"device": CUDA, "is_cuda": True, "is_cpu": False}[function.__self__.__name__]
        if away:
            _check(name, args, kwargs, tensors)

        if name in ("to", "cpu", "cuda"):
            named = [
                _device(arg) for arg in (name, *args[1:], kwargs.get("device")) if isinstance(arg, str | torch.device)
            ]
            named = [device for device in named if device] or [CUDA if isinstance(tensors[-1], Away) else CPU]
            dtypes = [arg.dtype if isinstance(arg, torch.Tensor) else arg for arg in (*args, kwargs.get("dtype"))]
            dtype = [dtype for dtype in dtypes if isinstance(dtype, torch.dtype)][-1]
            moved = (named[0].type == "cuda") != isinstance(args[0], Away)
            result = args[0].to(dtype, copy=moved or kwargs.get("copy", False))
            return result.as_subclass(Away if named[0].type == "cuda" else torch.Tensor)
        if kwargs.get("device") is not None:
            away, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", CPU
        if away and name in ("addmm", "matmul", "__matmul__"):
            args = (*args[:-2], *map(_rounded, args[-2:]))
        result = function(*args, **kwargs)
        return tree_map(_sent, result) if away and name != "tolist" else result


def _check(name, args, kwargs, tensors):
    assert name not in ("numpy", "__array__"), "a tensor on the device went to NumPy"
    indexed = name in ("__getitem__", "__setitem__") and isinstance(args[0], Away)
    strangers = [part for part in (tensors if not indexed else args[2:]) if type(part) is torch.Tensor and part.ndim]
    assert not strangers or name in _MAY_MIX, f"{name} mixes devices"
    assert not (name == "cumsum" and args[0].is_floating_point()), "deterministic mode refuses this"
    assert name not in ("kthvalue", "histc", "put_") and not (name in ("median", "nanmedian") and len(args) > 1)
    assert not (name == "bincount" and (len(args) > 1 or "weights" in kwargs))


def _rounded(values):
    """To ten bits of the fraction."""
    return (
        (values.contiguous().view(torch.int32) + 2**12 & -(2**13)).view(torch.float32)
        if values.dtype == torch.float32
        else values
    )


def _sent(value):
    return value.as_subclass(Away) if type(value) is torch.Tensor else value
