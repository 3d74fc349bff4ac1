"""Reading what `rqd deploy kubernetes` wrote."""

import base64

import yaml

NAMES = ["Pump #1", "pump 1", "${HOME}$$x", "$(HOME)", "controller", "no", "1e3", "泵: [二]", "Ü" + "x" * 80]
"""Node names that Compose, Kubernetes, DNS or YAML might take for something else."""


def objects(path):
    return list(yaml.safe_load_all(path.read_bytes()))


def of_kind(path, kind):
    [found] = [manifest for manifest in objects(path) if manifest["kind"] == kind]
    return found


def secret_items(path):
    volumes = of_kind(path, "StatefulSet")["spec"]["template"]["spec"]["volumes"]
    [secret] = [volume["secret"] for volume in volumes if "secret" in volume]
    assert secret["secretName"] == of_kind(path, "Secret")["metadata"]["name"]
    return secret["items"]


def pod_files(path):
    """The bundle as the pod sees it: contents by path."""
    data = of_kind(path, "Secret")["data"]
    return {item["path"]: base64.b64decode(data[item["key"]]) for item in secret_items(path)}
