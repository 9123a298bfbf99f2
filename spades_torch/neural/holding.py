"""A module that holds parts of a fit which it does not train."""

import json
from typing import Any

import torch
from torch import Tensor, nn

from ..columns.warp import NO_WARP, Warp

_FIXED, _WARP = "fixed.", "warp"


class Holding(nn.Module):
    """The parts are saved in `state_dict`, with whatever shapes they have.

    They are no buffers. They stay in float64 on the host, so that a change of precision and back loses nothing, and
    an average of weights leaves them alone.
    """

    def __init__(self) -> None:
        super().__init__()
        self._hold({}, NO_WARP)

    def _hold(self, parts: dict[str, Tensor], warp: Warp) -> None:
        self._parts, self._warp = parts, warp
        self._copies: dict[tuple[torch.device, torch.dtype], dict[str, Tensor]] = {}

    def _parts_like(self, values: Tensor) -> dict[str, Tensor]:
        key = values.device, values.dtype
        if key not in self._copies:
            with torch.inference_mode(False):  # or a validation would leave copies that training cannot use
                self._copies[key] = {name: part.to(*key) for name, part in self._parts.items()}
        return self._copies[key]

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + _FIXED + name: part.contiguous() for name, part in self._parts.items()})
        if self._warp:  # as bytes, because many tools take only tensors
            text = json.dumps(self._warp.export()).encode()
            destination[prefix + _WARP] = torch.tensor(list(text), dtype=torch.uint8, device="cpu")

    def _take_parts(self, state_dict: dict[str, Any], prefix: str) -> None:
        """Out of a state that is being loaded."""
        keys = [key for key in state_dict if key.startswith(prefix + _FIXED)]
        parts = {
            key.removeprefix(prefix + _FIXED): state_dict.pop(key).to("cpu", torch.float64, copy=True) for key in keys
        }
        text = state_dict.pop(prefix + _WARP, None)
        self._hold(parts, NO_WARP if text is None else Warp.restore(json.loads(bytes(text.byte().tolist()))))


def at_least_single(values: Tensor) -> Tensor:
    """torch has no triangular solve in half precision."""
    return values.to(torch.promote_types(values.dtype, torch.float32))
