"""The small values of an experiment file: names, durations, moments and addresses."""

import re
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    StringConstraints,
)

from rqd_controller import limits
from rqd_controller.files.numbers import bits_per_second, parse_number, thousands
from rqd_node import mqtt
from rqd_node.addresses import split_address
from rqd_node.errors import InputError

_SECONDS = {
    **dict.fromkeys(("us", "µs", "μs"), 1e-6),
    "ms": 1e-3,
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
_NUMBER = r"(\d++\.?\d*+(?:e[-+]?\d+)?|\.\d+)"


def _with_decimal_point(text: str) -> str:
    """The text with a point in place of a decimal comma. A comma that may separate thousands stays."""
    return re.sub(r"^0,|(?<=\d),(?!\d{3}(?!\d))", lambda match: match[0].replace(",", "."), text.strip())


def _name(value: Any) -> Any:
    # Arrays of text, such as those of q.npz, would lose it.
    if isinstance(value, str) and "\0" in value:
        raise ValueError("a name cannot hold the character U+0000. Remove it.")
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


def _device(reference: str) -> str:
    return mqtt.NAME if reference.lower() == mqtt.NAME else reference


def seconds(value: Any) -> Any:
    """Read "5ms" or "8h" as seconds. A bare number is seconds already."""
    if not isinstance(value, str):
        return value
    match = re.fullmatch(rf"{_NUMBER}\s*([a-zµμ]*)", _with_decimal_point(value).lower())
    if not match or (match[2] or "s") not in _SECONDS:
        raise ValueError(f'"{value}" is not a time. Write it like 5ms, 2s, 10min or 8h.')
    return float(match[1]) * _SECONDS[match[2] or "s"]


def _measurable(time: float) -> float:
    if 0 < time < limits.LEAST_SECONDS:
        raise ValueError(f"{time:g} seconds is below the limit of 1 ns. Give a longer time.")
    return time


def _count(value: Any) -> int | None:
    """The whole number that 1000, 1e3, "1000" or "1,000" stands for."""
    try:
        number = parse_number(value, thousands) if isinstance(value, str) and "%" not in value else value
    except ValueError:
        return None
    is_count = type(number) in (int, float) and 0 <= number <= limits.STEPS and number % 1 == 0
    return int(number) if is_count else None


def _moment(value: Any) -> int | str:
    """A count of sweeps or steps, or a share of the run such as "30%"."""
    if (count := _count(value)) is not None:
        return count
    share = re.fullmatch(rf"{_NUMBER}\s*%", _with_decimal_point(str(value)))
    if share and float(share[1]) <= 100:
        return f"{share[1]}%"
    raise ValueError(f'"{value}" is not a moment. Give a count of sweeps or steps, or a share up to 100%.')


def is_time(value: Any) -> bool:
    """Whether the value is written as a time with its unit, such as "30s"."""
    return isinstance(value, str) and value.strip()[-1:].isalpha() and value.strip()[:1] in "0123456789."


def _fault_moment(value: Any) -> int | str:
    """A moment, or a time such as "30s"."""
    if not is_time(value):
        return _moment(value)
    if seconds(value) > limits.SECONDS:
        raise ValueError(f'"{value}" is too far off. Give a shorter time.')
    return str(value).strip()


def _length(value: Any) -> int | str:
    """A count of steps, or a time such as "8h"."""
    if count := _count(value):
        return count
    if isinstance(value, str) and value.strip()[-1:].isalpha() and 0 < seconds(value) <= limits.SECONDS:
        return value.strip()
    raise ValueError(
        f'"{value}" is not the length of a walk. Give from 1 to {limits.STEPS:,} steps, or a time such as 8h.'
    )


def _file(value: str) -> str:
    """A path with forward slashes, which every system takes."""
    return value.replace("\\", "/")


def position_of(moment: int | str, length: int, pace: float = 0.0) -> int:
    """A moment as a count of sweeps or steps, in a run of this length. A time needs the run's `pace`."""
    if is_time(moment):
        if not pace:
            raise InputError("a time needs a pace. Set `timing.pace`, or count the sweeps or steps.")
        time: float = seconds(moment)
        return round(time / pace)
    return moment if isinstance(moment, int) else round(float(moment[:-1]) * length / 100)


def _address(value: str) -> str:
    split_address(value)
    return value.strip()


Text = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
Device = Annotated[Text, AfterValidator(_device)]
"""A plant or a sensor."""
File = Annotated[Text, AfterValidator(_file)]
Name = Annotated[str, Field(min_length=1), BeforeValidator(_name, json_schema_input_type=str | int)]
Count = Annotated[int, Field(ge=1)]
Cost = Annotated[float, Field(ge=-limits.COST, le=limits.COST)]
Duration = Annotated[
    float,
    Field(ge=0, le=limits.SECONDS),
    BeforeValidator(seconds, json_schema_input_type=str | NonNegativeFloat),
    AfterValidator(_measurable),
]
Bandwidth = Annotated[
    float, Field(ge=1, le=1e15), BeforeValidator(bits_per_second, json_schema_input_type=str | float)
]
Moment = Annotated[int | str, BeforeValidator(_moment)]
FaultMoment = Annotated[int | str, BeforeValidator(_fault_moment)]
Length = Annotated[int | str, BeforeValidator(_length)]
Address = Annotated[str, AfterValidator(_address)]
Table = list[list[Cost]]
"""A row for each state, with a number for each action."""
