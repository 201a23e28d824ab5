"""Lhotse's recordings, cuts and supervisions, as flat rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from ...errors import UserError
from ..entry import Row
from .pipes import decoded_file

Record = Mapping[str, Any]


def is_lhotse(cells: Record) -> bool:
    is_cut = str(cells.get("type")).endswith("Cut") or "supervisions" in cells
    is_supervision = {"id", "recording_id", "start", "duration"} <= set(cells) and not {"audio", "path", "wav"} & set(
        cells
    )
    return is_cut or is_supervision or (isinstance(cells.get("sources"), list) and "sampling_rate" in cells)


def _source(recording: Record, channel: object) -> dict[str, object]:
    """The file that holds this channel of the recording, and which of the file's channels that is."""
    wanted = channel[0] if isinstance(channel, list) and len(channel) == 1 else channel
    source = next((each for each in recording["sources"] if wanted in each["channels"]), recording["sources"][0])
    if any(each.get("name") != "Resample" for each in recording.get("transforms") or ()):
        raise ValueError("its recording is transformed on loading, which is not supported")
    decoded = decoded_file(source["source"]) if source["type"] == "command" else (source["source"], None)
    if decoded is None or source["type"] not in ("file", "command"):
        raise ValueError(f"its audio is a {source['type']}, not a file; commands are never run")
    source_channel = (
        source["channels"].index(wanted) if wanted in source["channels"] and len(source["channels"]) > 1 else None
    )
    return {"audio": decoded[0], "channel": source_channel if decoded[1] is None else decoded[1]}


def _labels(supervisions: list[Record]) -> dict[str, object]:
    ordered = sorted(supervisions, key=lambda each: each.get("start", 0))
    labels: dict[str, object] = {"text": " ".join(each["text"] for each in ordered if each.get("text")) or None}
    for name in ("speaker", "language", "gender"):
        values = {each.get(name) for each in ordered}
        labels[name] = values.pop() if len(values) == 1 else None
    return labels


def _flat(record: Record, recordings: Callable[[], Mapping[str, Record]]) -> dict[str, object]:
    if "sources" in record:
        return _source(record, None)
    if "recording_id" in record:
        recording = recordings()[record["recording_id"]]
        supervisions = [record]
    elif record.get("recording"):
        recording = record["recording"]
        supervisions = record.get("supervisions") or []
    else:
        raise ValueError(f"a {record.get('type', 'cut')} without a recording of its own")
    segment = {"start_s": record["start"], "duration_s": record["duration"]}
    return {**_source(recording, record.get("channel")), **segment, **_labels(supervisions)}


def read_lhotse(path: Path, rows: Iterable[Row], read: Callable[[Path], Iterable[Row]]) -> Iterator[Row]:
    """Yield the rows of a Lhotse manifest.

    Args:
        read: Gives the JSON rows of another file: supervisions need their recordings.
    """
    known: dict[str, Record] = {}

    def recordings() -> Mapping[str, Record]:
        if not known:
            other = path.with_name(path.name.replace("supervisions", "recordings"))
            if other == path or not other.is_file():
                raise UserError(f"{path} lists supervisions, and no recordings manifest of the same name is beside it.")
            known.update({str(row.cells.get("id")): row.cells for row in read(other)})
        return known

    for row in rows:
        try:
            yield row if row.problem else row._replace(cells=_flat(row.cells, recordings))
        except UserError:
            raise
        except ValueError as error:
            yield Row(row.where, problem=str(error))
        except (KeyError, TypeError, IndexError, AttributeError):
            yield Row(row.where, problem="not a complete Lhotse record")
