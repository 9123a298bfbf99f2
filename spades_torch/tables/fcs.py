"""Read flow cytometry's list-mode files, FCS 2.0 to 3.2, as instruments write them."""

import re
from collections import Counter
from pathlib import Path

import numpy as np
from numpy import ndarray

from .sheet import Column, Options, Sheet

_CLOCK = re.compile(r"time([ _-]?[lm]sw)?|hdr-t", re.IGNORECASE)
_SPILLOVER = "$SPILLOVER", "SPILL", "$SPILL", "SPILLOVER"
_NO_MEASUREMENTS = "time", "index", "classification"
_FLOATS = {"F": 32, "D": 64}


class _Keywords(dict[str, str]):
    def __missing__(self, key: str) -> str:
        raise ValueError(f"it lacks the keyword {key}.")

    def number(self, key: str, default: float | None = None) -> float:
        try:
            return default if default is not None and not self.get(key) else float(self[key])
        except ValueError:
            raise ValueError(f"its keyword {key} is no number: {self[key]!r}.") from None


def fcs(path: Path, options: Options, notes: list[str]) -> Sheet:
    """Events on their linear scale, under their markers' names where the file has those."""
    raw = path.read_bytes()
    start, stop, *offsets = (int(raw[i : i + 8].strip() or 0) for i in range(10, 42, 8))
    words = _keywords(raw[start : stop + 1])
    if more := int(words.number("$BEGINSTEXT", 0)):  # a supplemental segment, which may hold any optional keyword
        words = _Keywords(_keywords(raw[more : int(words.number("$ENDSTEXT")) + 1], raw[start : start + 1]) | words)
    channels = [words.get(f"$P{j}N", "") for j in range(1, int(words.number("$PAR")) + 1)]
    markers = [words.get(f"$P{j}S") or channel for j, channel in enumerate(channels, 1)]
    events = _compensated(_events(raw, words, offsets, len(channels)), words, channels, options, notes)
    if words.number("$NEXTDATA", 0):
        notes.append("The file holds several data sets. Only the first is read.")

    types = [words.get(f"$P{j}TYPE", "").lower() for j in range(1, len(channels) + 1)]
    clocks = [j for j, name in enumerate(channels) if _CLOCK.fullmatch(name) or types[j] in _NO_MEASUREMENTS]
    if clocks:
        notes.append(f"Channels of time, indices or classes are left out: {', '.join(channels[j] for j in clocks)}.")
    if words.get("$COMP"):
        notes.append("The file has a $COMP matrix, which is not applied, because writers disagree on its meaning.")
    kept = [j for j in range(len(channels)) if j not in clocks]
    for marker, count in Counter(markers[j] for j in kept).items():
        if count > 1:
            shared = ", ".join(channels[j] for j in kept if markers[j] == marker)
            notes.append(f"The channels {shared} share the marker {marker}. data.columns takes their own names too.")
    events = np.ascontiguousarray(events[:, kept])
    return Sheet(
        [markers[j] for j in kept], [Column(values) for values in events.T], events, [channels[j] for j in kept]
    )


def _keywords(segment: bytes, delimiter: bytes = b"") -> _Keywords:
    """A doubled delimiter inside a value stands for itself. Right after a key, it marks an empty value."""
    text = (delimiter + segment.removeprefix(delimiter)).decode(errors="replace")
    if not text:
        raise ValueError("it ends before its keywords.")
    mark = re.escape(text[0])
    pairs = re.findall(f"([^{mark}]+){mark}((?:[^{mark}](?:[^{mark}]|{mark}{mark})*)?)(?:{mark}|$)", text[1:])
    return _Keywords({key.strip().upper(): value.replace(2 * text[0], text[0]).strip() for key, value in pairs})


def _events(raw: bytes, words: _Keywords, offsets: list[int], count: int) -> ndarray:
    if words.get("$MODE", "L").upper() != "L":
        raise ValueError("it holds histograms, not a list of events.")
    order = [int(place) for place in words["$BYTEORD"].split(",")]
    if order not in (sorted(order), sorted(order)[::-1]):
        raise ValueError(f"its byte order, {words['$BYTEORD']}, is neither little- nor big-endian.")

    kinds = [(words.get(f"$P{j}DATATYPE") or words["$DATATYPE"]).upper() for j in range(1, count + 1)]
    if unknown := set(kinds) - {"I", *_FLOATS}:
        raise ValueError(f"its data type is {unknown.pop()}, and only integers and floats are read.")
    bits = np.array([_FLOATS.get(kind) or int(words.number(f"$P{j}B")) for j, kind in enumerate(kinds, 1)])
    if (bits % 8).any() or not 0 < bits.min() <= bits.max() <= 64:
        raise ValueError("its values do not fill whole bytes.")

    cells = np.split(_records(raw, words, offsets, bits.sum() // 8), bits.cumsum()[:-1] // 8, 1)
    little = (cell if order == sorted(order) else cell[:, ::-1] for cell in cells)
    return np.stack([_scaled(cell, kind, words, j) for j, (cell, kind) in enumerate(zip(little, kinds), 1)], 1)


def _records(raw: bytes, words: _Keywords, offsets: list[int], size: int) -> ndarray:
    """The bytes of each event. The header and the keywords both say where they lie, and an end is often one off."""
    spans = [offsets, [int(words.number(key, 0)) for key in ("$BEGINDATA", "$ENDDATA")]]
    lengths = {(start, min(stop + 1, len(raw)) - start): None for start, stop in spans if start and stop}
    fitting = []
    for start, length in lengths:
        total = int(words.number("$TOT", (length + 1) // size))
        if -1 <= (excess := length - total * size) < max(size, 2) and start + total * size <= len(raw):
            fitting.append((excess != 0, start, total))
    if len({start for inexact, start, _ in fitting if inexact == min(fitting)[0]}) > 1:
        raise ValueError("its header and its keywords disagree on where the events begin. Export it again.")
    if fitting:
        _, start, total = min(fitting)
        return np.frombuffer(raw, np.uint8, total * size, start).reshape(total, size)
    held = max([0, *(length // size for _, length in lengths)])
    raise ValueError(f"it should hold {words.get('$TOT')} events, but has the bytes of {held}. Export it again.")


def _scaled(cells: ndarray, kind: str, words: _Keywords, j: int) -> ndarray:
    """From little-endian bytes, (n, size). Floats are linear, whatever $PnE says."""
    gain = words.number(f"$P{j}G", 1) or 1
    if kind in _FLOATS:
        return np.ascontiguousarray(cells).view(f"<f{cells.shape[1]}")[:, 0].astype(float) / gain
    top = words.number(f"$P{j}R", 256.0 ** cells.shape[1])
    values = np.pad(cells, [(0, 0), (0, 8 - cells.shape[1])]).view("<u8")[:, 0]
    values = (values & np.uint64(2 ** min(int(max(top, 2) - 1).bit_length(), 64) - 1)).astype(float)
    decades, first = (float(part) for part in [*(words.get(f"$P{j}E") or "0").split(","), "0"][:2])
    return (first or 1) * 10 ** (decades * values / top) if decades else values / gain


def _compensated(events: ndarray, words: _Keywords, channels: list[str], options: Options, notes: list[str]) -> ndarray:
    text = next((words[key] for key in _SPILLOVER if words.get(key, "0") not in ("", "0")), None)
    if not options.compensate:
        notes += [
            "The file has a spillover matrix, which is not applied. Set data.compensate=true to apply it."
        ] * bool(text)
        return events
    if text is None:
        raise ValueError("data.compensate is set, but it has no spillover matrix.")
    size, *rest = (part.strip() for part in text.split(","))
    names, numbers = rest[: int(size)], rest[int(size) :]
    try:
        places = [channels.index(name) if name in channels else int(name) - 1 for name in names]
        matrix = np.array(numbers, float).reshape(len(names), len(names))
        events[:, places] = np.linalg.solve(matrix.T, events[:, places].T).T
    except (ValueError, IndexError):
        raise ValueError("its spillover matrix is damaged, singular or names an unknown channel.") from None
    notes.append(f"Compensated {len(names)} channels with the file's spillover matrix.")
    return events
