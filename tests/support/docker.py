"""Docker and Compose for tests.

No image registry is needed: make-base packs the base image, and all else is installed from wheels.
"""

import fcntl
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import time
import tomllib
import warnings
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import pytest

REPOSITORY = Path(__file__).parents[2]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rqd-containers"
TOOLS = CACHE / "tools" / "bin"
BASE_PYTHON = "3.11"
OFFLINE = {"PIP_NO_INDEX": "1", "PIP_INDEX_URL": ""}
"""Old and new Compose pass an unset argument differently, and would not share Docker's cache."""
PATIENCE = 800
"""Seconds. It covers the build of an image on a loaded machine."""


def succeeds(*command):
    try:
        return subprocess.run(command, capture_output=True, timeout=60).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


def output(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=900, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout[-4000:]}\n{done.stderr[-4000:]}"
    return done.stdout


def docker(*arguments, **options):
    return output("docker", *arguments, **options).strip()


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.5)
    return found


def need_engine():
    if not succeeds("docker", "info"):
        pytest.skip("no Docker engine answers")


@cache
def _composes():
    candidates = [("docker", "compose"), (str(TOOLS / "docker-compose"),), ("docker-compose",)]
    return [command for command in candidates if succeeds(*command, "version")]


def compose_command(age):
    """The "newest" or the "oldest" Compose that is installed. They may be the same."""
    if not _composes():
        pytest.skip("Docker Compose is not installed")
    return _composes()[0 if age == "newest" else -1]


@contextmanager
def one_at_a_time(job):
    """Of pytest's workers, the first to come does the job, and the others wait and find it done."""
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / f"{job}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def has_image(name):
    return succeeds("docker", "image", "inspect", name)


def base_archive():
    archive = CACHE / "base.tar"
    if not archive.exists():
        if not (shutil.which("micromamba") or (os.geteuid() == 0 and shutil.which("debootstrap"))):
            pytest.skip("the base image needs micromamba, or debootstrap and root: run .ci/containers")
        output(REPOSITORY / "tests/deploy/containers/make-base", archive)
    return archive


def wheels():
    """All that the image needs. numpy is the host's, so that tables can be compared bit for bit."""
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())
    wanted = [*project["build-system"]["requires"], *project["project"]["dependencies"]]
    if sys.version.startswith(BASE_PYTHON):
        wanted.append(f"numpy=={metadata.version('numpy')}")
    folder = CACHE / f"wheels-{hashlib.sha256(str(wanted).encode()).hexdigest()[:8]}"
    with one_at_a_time("wheels"):
        if not folder.exists():
            partial = folder.with_suffix(".partial")
            pip = [sys.executable, "-m", "pip", "download", "--only-binary", ":all:"]
            output(*pip, "--python-version", BASE_PYTHON, "--dest", partial, *wanted)
            partial.rename(folder)
    return folder


def offer_wheels(context):
    """Every context gets the very same folder, so that Docker installs the dependencies only once."""
    shutil.rmtree(context / "docker/wheels")
    shutil.copytree(wheels(), context / "docker/wheels")


def copy_repository(target):
    """What a fresh clone has of the files that the image is built from."""
    for name in ("rqd_node", "rqd_controller", "docker"):
        shutil.copytree(REPOSITORY / name, target / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("docker-compose.yml", ".dockerignore", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(REPOSITORY / name, target)
    return target


class Images(NamedTuple):
    base: str
    full: str
    node: str


def build_images(clone):
    """The images of a copy of the repository. They are named for what is in them, and so built only once."""
    given = os.environ.get("RQD_TEST_BASE")
    offer_wheels(clone)
    with one_at_a_time("images"):
        base = given or f"rqd-test-base:{base_archive().stat().st_mtime_ns:x}"
        digest = hashlib.sha256(base.encode())
        for path in sorted(path for path in clone.rglob("*") if path.is_file()):
            digest.update(b"" if path.suffix == ".whl" else path.read_bytes())
            digest.update(bytes(path.relative_to(clone)))
        tag = digest.hexdigest()[:12]
        images = Images(base, f"rqd-test:{tag}", f"rqd-test-node:{tag}")
        if not all(map(has_image, images)):
            # All that is built on the base inherits its label.
            docker("image", "prune", "--all", "--force", "--filter=label=rqd.test", "--filter=until=24h")
            if not given and not has_image(base):
                changes = ["--change=ENV PATH=/usr/local/bin:/usr/bin:/bin", "--change=LABEL rqd.test=1"]
                docker("import", *changes, base_archive(), base)
            project = Project(clone, compose_command("newest"), RQD_BASE=base, **OFFLINE)
            project.name_images(images)
            project("build")
    return images


class Project:
    """A folder with a docker-compose.yml, driven as a user would."""

    def __init__(self, folder, command, **variables):
        self.folder, self.command = folder, command
        self.environment = os.environ | {"COMPOSE_HTTP_TIMEOUT": "300"} | variables
        if not succeeds("docker", "buildx", "version"):
            self.environment["DOCKER_BUILDKIT"] = "0"
        self._up = None

    def __call__(self, *arguments):
        return output(*self.command, *arguments, cwd=self.folder, env=self.environment).strip()

    def name_images(self, images):
        """Put other names in the place of those that the file gives its two images by default."""
        path = self.folder / "docker-compose.yml"
        text = re.sub(r"(?<=RQD_IMAGE:-)rqd:\w+", images.full, path.read_text())
        path.write_text(re.sub(r"(?<=RQD_IMAGE:-)rqd-node:\w+", images.node, text))

    def start(self, *options):
        """Leave `up` running in the foreground, as in a terminal of its own."""
        with (self.folder / "up.log").open("w") as log:
            self._up = subprocess.Popen(
                [*self.command, "up", "--no-color", *options],
                cwd=self.folder,
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
            )

    def finish(self):
        try:
            return self._up.wait(PATIENCE)
        finally:
            print(self.log[-20_000:])

    def up(self, *options):
        self.start(*options)
        return self.finish()

    @property
    def log(self):
        return (self.folder / "up.log").read_text()

    @property
    def runs(self):
        return sorted((self.folder / "runs").glob("[!.]*"))

    def result(self):
        return json.loads((self.runs[-1] / "result.json").read_text())

    def container(self, service):
        """The id of a service's container, running or not, or None."""
        labels = {"project.working_dir": self.folder, "service": service, "oneoff": "False"}
        filters = [f"--filter=label=com.docker.compose.{key}={value}" for key, value in labels.items()]
        return docker("ps", "--all", "--quiet", *filters) or None

    def inspect(self, service):
        return json.loads(docker("inspect", wait_for(lambda: self.container(service), service)))[0]

    def wait_until_healthy(self, *services):
        def healthy(service):
            assert self._up is None or self._up.poll() is None, self.log
            return self.container(service) and self.inspect(service)["State"].get("Health", {}).get("Status")

        for service in services:
            wait_for(lambda service=service: healthy(service) == "healthy", f"{service} to be healthy")

    def shell(self, script):
        """Run lines of the docs, as root and with this project's Compose."""
        script = script.replace("docker compose", " ".join(self.command)).replace("sudo ", "")
        path = f"{Path(sys.executable).parent}:{self.environment['PATH']}"
        environment = self.environment | {"PATH": path}
        return output("sh", "-ec", script, cwd=self.folder, env=environment, stdin=subprocess.DEVNULL)

    def remove(self):
        if self._up is not None:
            self._up.kill()
            self._up.wait()
        label = f"--filter=label=com.docker.compose.project.working_dir={self.folder}"
        if left := docker("ps", "--all", "--quiet", label).split():
            succeeds("docker", "rm", "--force", *left)
        try:
            self("down", "--volumes", "--remove-orphans")
        except AssertionError as error:
            if not (stuck := re.search(r"network (\S+)_default id \w+ has active endpoints", str(error))):
                raise
            remove_all_but_the_network(stuck[1])


def remove_all_but_the_network(project):
    """Docker 20.10 can miscount a network's endpoints, and then refuses to remove it though it is empty."""
    assert docker("network", "inspect", "--format={{len .Containers}}", f"{project}_default") == "0"
    label = f"--filter=label=com.docker.compose.project={project}"
    for kind in ("volume", "network"):
        for name in docker(kind, "ls", "--quiet", label).split():
            succeeds("docker", kind, "rm", name)
    warnings.warn(f"Docker did not remove the empty network {project}_default.", stacklevel=1)
