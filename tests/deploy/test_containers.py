"""The container files, against the schemas and parsers of the tools that read them.

Nothing here builds an image or starts a container.
"""

import json
import tomllib

import pytest
import typer.main
import yaml
from distributed.cli import dask_scheduler, dask_worker

from dask_hhpf.cli.commands import app
from tests.deploy.harness import DEPLOY, ROOT, package

pytestmark = pytest.mark.system

COMPOSE = yaml.safe_load((DEPLOY / "docker" / "compose.yaml").read_text())
JOB = yaml.safe_load((DEPLOY / "kubernetes" / "job.yaml").read_text())


def shipped(distribution, name):
    (file,) = (file for file in package(distribution).files if file.match(name))
    return file.read_text()


def faults(document, schema):
    package("jsonschema")
    from jsonschema.validators import validator_for

    return [error.message for error in validator_for(schema)(schema).iter_errors(document)]


def strict(schema):
    """Kubernetes rejects unknown fields, which JSON Schema by itself allows."""
    if "properties" in schema:
        known = {name: strict(part) for name, part in schema["properties"].items()}
        return schema | {"properties": known, "additionalProperties": False}
    return schema | {"items": strict(schema["items"])} if "items" in schema else schema


def misspelt(document, word):
    return json.loads(json.dumps(document).replace(f'"{word}"', f'"{word}x"'))


def test_the_compose_file_follows_the_specification():
    schema = json.loads(shipped("check-jsonschema", "vendor/compose-spec.json"))
    assert faults(COMPOSE, schema) == []
    assert faults(misspelt(COMPOSE, "healthcheck"), schema)


def test_compose_publishes_only_the_dashboard_and_only_on_loopback():
    services = COMPOSE["services"].values()
    assert [port for s in services for port in s.get("ports", ())] == ["127.0.0.1:8787:8787"]


def test_the_job_follows_the_operators_definition():
    text = shipped("dask-kubernetes", "crds/daskjob.yaml")
    definition = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,) = definition["versions"]
    assert JOB["apiVersion"] == f"{definition['group']}/{version['name']}"
    assert JOB["kind"] == definition["names"]["kind"]
    schema = strict(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    assert faults(JOB["spec"], schema) == []
    assert faults(misspelt(JOB["spec"], "volumeMounts"), schema)


def test_the_dockerfile_parses_and_copies_what_the_package_is_built_from():
    package("dockerfile")
    import dockerfile

    build = COMPOSE["services"]["worker"]["build"]
    assert (DEPLOY / "docker" / build["context"]).resolve() == ROOT.resolve()
    steps = dockerfile.parse_file(str(ROOT / build["dockerfile"]))
    assert {step.cmd.lower() for step in steps} <= {name.lower() for name in dockerfile.all_cmds()}
    copied = {name for step in steps if step.cmd.lower() == "copy" for name in step.value[:-1]}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    assert copied == {"pyproject.toml", project["project"]["readme"], *packages}
    rules = (DEPLOY / "docker" / "Dockerfile.dockerignore").read_text().splitlines()
    assert copied == {rule[1:] for rule in rules if rule.startswith("!")}


def test_the_containers_commands_are_accepted_by_their_programs():
    def options(command, words):
        return command.make_context("test", list(words)).params

    cluster, services = JOB["spec"]["cluster"]["spec"], COMPOSE["services"]
    for role, command in (("scheduler", dask_scheduler.main), ("worker", dask_worker.main)):
        for words in (services[role]["command"], cluster[role]["spec"]["containers"][0]["args"]):
            assert words[:2] == ["dask", role]
            preload = options(command, words[2:])["preload"]
            assert preload == (("dask_hhpf.dashboard",) if role == "scheduler" else ())
    _, name, *words = JOB["spec"]["job"]["spec"]["containers"][0]["args"]
    run = options(typer.main.get_command(app).commands[name], words)
    assert run["scheduler"] == f"tcp://{JOB['metadata']['name']}-scheduler:8786"
    assert run["workers"] == cluster["worker"]["replicas"]
