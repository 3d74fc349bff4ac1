"""The small values of an experiment file: names, durations, moments and addresses."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from rqd_node.addresses import split_address

_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_NUMBER = r"(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)"


def _name(value: Any) -> Any:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


def seconds(value: Any) -> Any:
    """Read "5ms" or "8h" as seconds. A bare number is seconds already."""
    if not isinstance(value, str):
        return value
    match = re.fullmatch(rf"{_NUMBER}\s*([a-z]*)", value.strip().lower())
    if not match or (match[2] or "s") not in _SECONDS:
        raise ValueError(f'"{value}" is not a time. Write it like 5ms, 2s, 10min or 8h.')
    return float(match[1]) * _SECONDS[match[2] or "s"]


def _moment(value: int | str) -> int | str:
    if isinstance(value, int) and value >= 0:
        return value
    text = str(value).strip()
    if text.isdecimal():
        return int(text)
    if (match := re.fullmatch(rf"{_NUMBER}\s*%", text)) and float(match[1]) <= 100:
        return f"{match[1]}%"
    raise ValueError(f'"{value}" is not a moment. Give a count of sweeps or steps, or a share up to 100%.')


def position_of(moment: int | str, length: int) -> int:
    """A moment as a count of the sampling's units."""
    return moment if isinstance(moment, int) else round(float(moment[:-1]) * length / 100)


def _address(value: str) -> str:
    split_address(value)
    return value.strip()


Name = Annotated[str, Field(min_length=1), BeforeValidator(_name, json_schema_input_type=str | int)]
Duration = Annotated[float, Field(ge=0), BeforeValidator(seconds, json_schema_input_type=str | float)]
Moment = Annotated[int | str, AfterValidator(_moment)]
Address = Annotated[str, AfterValidator(_address)]
Table = list[list[float]]
