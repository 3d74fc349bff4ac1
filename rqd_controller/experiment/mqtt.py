"""Checks the options of the MQTT plant and sensor, before anything is written or started."""

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from rqd_controller.schema.experiment import Experiment
from rqd_node import mqtt
from rqd_node.errors import InputError, Key, suggest
from rqd_node.mqtt.options import Broker, PlantOptions, SensorOptions


def check_plant(experiment: Experiment) -> None:
    world = experiment.world
    if world.plant != mqtt.NAME:
        return
    _check(PlantOptions, world.options, ("world", "options"))
    safe = world.options.get("safe")
    actions = world.actions if isinstance(world.actions, list) else list(map(str, range(world.actions or 0)))
    if safe is not None and str(safe) not in actions:
        raise InputError(f'no action "{safe}". {suggest(str(safe), actions)}', ("world", "options", "safe"))


def sensor_options(experiment: Experiment, node: str) -> dict[str, Any]:
    """The options for a node's sensor.

    An MQTT sensor takes what its node leaves out from the experiment's `costs`. If neither names a broker,
    the sensor reaches the plant's, in the plant's way.
    """
    costs = experiment.costs_of(node)
    if costs.sensor != mqtt.NAME:
        return costs.options
    shared = experiment.costs.options if experiment.costs.sensor == mqtt.NAME else {}
    options = shared | costs.options
    if "broker" not in options and experiment.world.plant == mqtt.NAME:
        of_plant = experiment.world.options
        options = {key: of_plant[key] for key in Broker.model_fields if key in of_plant} | options
    section: Key = ("costs",) if costs.options == shared else ("nodes", node, "costs")
    if "broker" not in options and experiment.world.plant:
        raise InputError(
            f'MQTT needs the option `broker`, since the plant "{experiment.world.plant}" is not `mqtt` and '
            "has none to share. Add it.",
            (*section, "options"),
        )
    _check(SensorOptions, options, (*section, "options"))
    return options


def _check(model: type[Broker], options: Mapping[str, Any], key: Key) -> None:
    for name in options:
        if name in ("user", "username", "password"):
            raise InputError(
                "a login here would be copied to the run folder. Put `user:password` into a file, and name "
                "that file as `credentials`.",
                (*key, name),
            )
        if name not in model.model_fields:
            raise InputError(f'no option "{name}". {suggest(name, model.model_fields)}', (*key, name))
    try:
        model.model_validate(options)
    except ValidationError as invalid:
        first = invalid.errors()[0]
        if first["type"] == "missing":
            raise InputError(f"MQTT needs the option `{first['loc'][0]}`. Add it.", key) from None
        raise InputError(first["msg"].removeprefix("Value error, "), (*key, *first["loc"][:1])) from None
