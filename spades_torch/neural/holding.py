"""A module that holds parts of a fit which it does not train."""

import json
from typing import Any

import torch
from torch import Tensor, nn

from ..columns.warp import NO_WARP, Warp

_FIXED, _WARP, _HELD = "fixed.", "warp", "held"
_CENTRE = "shared_centre"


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
        """An anchor's centre becomes an `origin`, which rounding leaves as it is, and the little that remains."""
        key = values.device, values.dtype
        if key not in self._copies:
            parts = dict(self._parts)
            with torch.inference_mode(False):  # or a validation would leave copies that training cannot use
                for name in (name for name in self._parts if name.endswith(_CENTRE)):
                    origin = parts[name.removesuffix(_CENTRE) + "origin"] = parts[name].to(values.dtype)
                    parts[name] = parts[name] - origin
                self._copies[key] = {name: part.to(*key) for name, part in parts.items()}
        return self._copies[key]

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + _FIXED + name: part.contiguous() for name, part in self._parts.items()})
        destination[prefix + _HELD] = torch.tensor([len(self._parts), bool(self._warp)], device="cpu")
        if self._warp:  # as bytes, because many tools take only tensors
            text = json.dumps(self._warp.export()).encode()
            destination[prefix + _WARP] = torch.tensor(list(text), dtype=torch.uint8, device="cpu")

    def _take_parts(self, state_dict: dict[str, Any], prefix: str, missing: list[str]) -> bool:
        """Out of a state that is being loaded. If it lacks some that it had, they are `missing`, and none is taken."""
        keys = [key for key in state_dict if key.startswith(prefix + _FIXED)]
        parts = {
            key.removeprefix(prefix + _FIXED): state_dict.pop(key).to("cpu", torch.float64, copy=True) for key in keys
        }
        text, had = state_dict.pop(prefix + _WARP, None), state_dict.pop(prefix + _HELD, [0, 0])
        lacking = [_FIXED + "*"] * bool(len(parts) + 0.5 < had[0]) + [_WARP] * bool(text is None and had[1] > 0.5)
        missing += [prefix + name for name in lacking]
        if not lacking:  # an average of states leaves the bytes a little off
            self._hold(
                parts, Warp.restore([] if text is None else json.loads(bytes(text.double().round().byte().tolist())))
            )
        return not lacking


def _as_in_the_first_process(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    """DDP gives all processes the first one's parameters and buffers. As it takes a model, this gives them the rest."""
    if isinstance(parent, nn.parallel.DistributedDataParallel) and name == "module" and child is not None:
        for module in (module for module in child.modules() if isinstance(module, Holding)):
            box, group = [{key: part.cpu() for key, part in module.state_dict().items()}], parent.process_group
            torch.distributed.broadcast_object_list(box, torch.distributed.get_global_rank(group, 0), group)
            module.load_state_dict(box[0])


nn.modules.module.register_module_module_registration_hook(_as_in_the_first_process)


def at_least_single(values: Tensor) -> Tensor:
    """torch has no triangular solve in half precision."""
    return values.to(torch.promote_types(values.dtype, torch.float32))
